#!/usr/bin/env python3
"""Writes the samples of the xpress and lzx packages with wimlib's compressors."""
import ctypes
import pathlib

plain = b"".join(b"%d\xe8%c\0\0\0 squared is %d. " % (i, i % 100, i * i) for i in range(300)) + b"z" * 1000
wimlib = ctypes.CDLL("libwim.so.15")
for package, kind in ("xpress", 1), ("lzx", 2):
    compressor, out = ctypes.c_void_p(), ctypes.create_string_buffer(len(plain))
    assert wimlib.wimlib_create_compressor(kind, ctypes.c_size_t(32768), 0, ctypes.byref(compressor)) == 0
    size = wimlib.wimlib_compress(plain, ctypes.c_size_t(len(plain)), out, ctypes.c_size_t(len(plain)), compressor)
    (pathlib.Path(__file__).resolve().parents[2] / "filesystem/ntfs" / package / "testdata/sample").write_bytes(out.raw[:size])
