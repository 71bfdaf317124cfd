"""Whether arithmetic on columns rises or falls with one of them, whatever the others are."""

from .expressions import Expression, columns_of, value_of

_RISING = ("log", "log1p", "log2", "log10", "sqrt", "exp", "logit", "clip", "elapsed", "UAdd")
_SIGNS = {"USub": (-1,), "Add": (1, 1), **dict.fromkeys(_RISING, (1,))}
_SIGNS |= dict.fromkeys(("Sub", "Gt", "GtE"), (1, -1)) | dict.fromkeys(("Lt", "LtE"), (-1, 1))


def _signs(operation: str, operands: list[Expression]) -> tuple[int, ...]:
    """Return the direction in which an operation follows each of its first operands, or 0."""
    if operation not in ("Mult", "Div", "Pow"):
        return _SIGNS.get(operation, ())
    left, right = (0.0 if columns_of(x) else value_of(x) for x in operands)
    if operation == "Pow":  # an even power turns at 0, and a fraction is undefined below it
        return (int(right > 0 and right % 2 != 0),)
    return (right > 0) - (right < 0), ((left > 0) - (left < 0)) * (operation == "Mult")


def direction(expression: Expression, position: int) -> int:
    """Return 1 if it never falls as the column rises, -1 if it never rises, and otherwise 0."""
    operation, *operands = expression
    if operation == "column":
        return 1
    signs = *_signs(operation, operands), *(0 for _ in operands)
    pairs = (pair for pair in zip(signs, operands, strict=False) if position in columns_of(pair[1]))
    found = {sign * direction(operand, position) for sign, operand in pairs}
    return found.pop() if len(found) == 1 else 0
