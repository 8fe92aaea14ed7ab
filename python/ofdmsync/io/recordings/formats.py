"""The names of file formats and their usual extensions. Kept free of imports, because `--help` lists them."""

# The type of I and of Q, in NumPy's notation.
RAW = {"cf32": "<f4", "cf64": "<f8", "cs16": "<i2", "cs8": "i1", "cu8": "u1"}
FORMATS = (*RAW, "sc16q11", "sigmf", "wav", "sdriq", "file-meta", "npy", "npz", "mat", "text")

EXTENSIONS = {
    extension: name
    for name, extensions in {
        "cf32": "cf32 fc32 cfile complex complex64 32fc",
        "cf64": "cf64 fc64 complex128 64fc",
        "cs16": "cs16 sc16 ci16 c16 complex32s 16sc",
        "cs8": "cs8 sc8 ci8 c8 complex16s 8sc",
        "cu8": "cu8 uc8 complex16u",
        "sigmf": "sigmf sigmf-meta sigmf-data",
        "wav": "wav wave",
        "npy": "npy",
        "npz": "npz",
        "sc16q11": "sc16q11",
        "sdriq": "sdriq",
        "mat": "mat",
        "text": "text txt csv tsv",
    }.items()
    for extension in extensions.split()
}
REAL_EXTENSIONS = ("f32", "f64", "rf32", "rf64", "ri16", "rs16", "ru8", "ri8", "rs8")
SIGMF_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
