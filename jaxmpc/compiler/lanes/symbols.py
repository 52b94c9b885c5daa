"""The names that an object file takes from elsewhere. llvmlite cannot list them, and links a missing one as 0."""

import struct

from jaxmpc.compiler.lanes.code import Unsupported

_MADE_BY_THE_LINKER = {"", "_GLOBAL_OFFSET_TABLE_"}


def undefined_symbols(native: bytes) -> set[str]:
    """Of a 64-bit, little-endian ELF or Mach-O file. LLVM's JIT uses ELF on Windows too."""
    if native.startswith(b"\x7fELF\x02\x01"):
        return _of_elf(native) - _MADE_BY_THE_LINKER
    if native.startswith(b"\xcf\xfa\xed\xfe"):
        return {name.removeprefix("_") for name in _of_mach_o(native)}
    raise Unsupported("this platform's object files are not understood")


def _of_elf(native: bytes) -> set[str]:
    start, count = struct.unpack_from("<Q12xH", native, 0x28)
    sections = list(struct.iter_unpack("<4xI16xQQI20x", native[start : start + 64 * count]))
    _, offset, size, names = next(section for section in sections if section[0] == 2)  # the symbol table
    symbols = struct.iter_unpack("<I2xH16x", native[offset : offset + size])
    return {_text_at(native, sections[names][1] + name) for name, section in symbols if section == 0}


def _of_mach_o(native: bytes) -> set[str]:
    command = 32
    while (header := struct.unpack_from("<II", native, command))[0] != 2:  # the symbol table
        command += header[1]
    offset, count, names = struct.unpack_from("<III", native, command + 8)
    symbols = struct.iter_unpack("<IB11x", native[offset : offset + 16 * count])
    return {_text_at(native, names + name) for name, kind in symbols if kind & 0x0E == 0}


def _text_at(native: bytes, start: int) -> str:
    return native[start : native.index(b"\0", start)].decode()
