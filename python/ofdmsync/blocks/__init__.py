"""GNU Radio blocks: ports, tags and messages around the objects of `dsp`."""
