"""The code that steers a search uses no arithmetic whose rounding depends on the system. `_kernels/portable.py` has
what to use instead. A line that is safe for a reason that this test cannot see says so: `# portable: the reason`.
"""

import ast

import pytest

from tests.conftest import ROOT

DO_NOT_STEER = ("_read", "_store", "_report", "_runtime")
BLAS = "einsum dot vdot inner matmul matvec vecmat vecdot tensordot linalg cov corrcoef convolve pdist cdist sumprod"
LIBM = """exp exp2 expm1 log log2 log10 log1p logaddexp pow power float_power cbrt hypot dist sin cos tan tanh arccos
acos arctan2 atan2 erf lgamma geomspace logspace interp special"""
DRAWS = """uniform normal standard_normal lognormal exponential standard_exponential gumbel gamma standard_gamma beta
binomial poisson geometric multinomial dirichlet laplace logistic"""
UNPORTABLE = {*BLAS.split(), *LIBM.split(), *DRAWS.split(), "argpartition"}
OUR_MODULES = ("portable", "elementary", "self", "context")  # the last is decimal's


def is_constant(node):
    return all(isinstance(part, ast.Constant | ast.UnaryOp | ast.unaryop) for part in ast.walk(node))


def is_portable_power(node, compiled):
    """Powers of constants are exact where we use them, and numba multiplies out a whole power."""
    exponent = getattr(node.right, "value", None)
    if is_constant(node.left):
        return is_constant(node.right) or ast.literal_eval(node.left) == 2
    return compiled and isinstance(exponent, int)


def is_unportable(node, compiled):
    match node:
        case ast.BinOp(op=ast.MatMult()) | ast.AugAssign(op=ast.MatMult() | ast.Pow()):
            return True
        case ast.BinOp(op=ast.Pow()):
            return not is_portable_power(node, compiled)
        case ast.Call(func=ast.Attribute(attr="argsort")):
            return not {"kind='stable'", "stable=True"} & set(map(ast.unparse, node.keywords))
        case ast.Call(func=ast.Attribute()):
            owner, *names = ast.unparse(node.func).split(".")
            return owner not in OUR_MODULES and bool(UNPORTABLE.intersection(names))
        case ast.ImportFrom() if not node.module.startswith("mskm_dask"):
            return any(alias.name in UNPORTABLE for alias in node.names)
        case ast.keyword(arg="fastmath"):
            return True
    return False


def unportable_lines(source):
    tree, lines = ast.parse(source), source.splitlines()
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    kernels = [node for node in functions if {"kernel", "inline"} & set(map(ast.unparse, node.decorator_list))]
    compiled = {part for node in kernels for part in ast.walk(node)}
    numbers = {node.lineno for node in ast.walk(tree) if is_unportable(node, node in compiled)}
    return [
        f"{number}: {lines[number - 1].strip()}" for number in sorted(numbers) if "# portable:" not in lines[number - 1]
    ]


def test_nothing_that_steers_a_search_rounds_differently_elsewhere():
    package = ROOT / "mskm_dask"
    files = [file for file in package.rglob("*.py") if file.relative_to(package).parts[0] not in DO_NOT_STEER]
    assert len(files) > 50
    found = [f"{file.relative_to(ROOT)}:{line}" for file in files for line in unportable_lines(file.read_text("utf-8"))]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    "line",
    ["a @ b", "a.dot(b)", "np.linalg.norm(a)", "math.log(a)", "a**0.5", "0.9**a", "a.argsort()", "rng(0).normal()"],
)
def test_the_guard_sees(line):
    assert unportable_lines(line)
    assert not unportable_lines(f"{line}  # portable: a reason")
