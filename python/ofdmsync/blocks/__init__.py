"""GNU Radio blocks, one a file: ports, tags and messages around an object of the layers below."""
