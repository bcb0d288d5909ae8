"""Integers of any length, to and from decimal.

int() and str() refuse more digits than sys.get_int_max_str_digits(), so long ones go in halves.
"""

_SAFE_DIGITS = 640  # the lowest that a program can set that limit to
_SAFE_BOUND = 10**_SAFE_DIGITS


def from_digits(digits: str) -> int:
    if len(digits) <= _SAFE_DIGITS:
        return int(digits)
    if digits[0] == "-":
        return -from_digits(digits[1:])
    half = len(digits) // 2
    scale: int = 10**half
    return from_digits(digits[:-half]) * scale + from_digits(digits[-half:])


def to_digits(number: int) -> str:
    if abs(number) < _SAFE_BOUND:
        return int.__repr__(number)  # a subclass, such as an enum, may print otherwise
    if number < 0:
        return "-" + to_digits(-number)
    half = number.bit_length() * 3 // 20  # a bit is about 0.3 digits
    high, low = divmod(number, 10**half)
    return to_digits(high) + to_digits(low).zfill(half)
