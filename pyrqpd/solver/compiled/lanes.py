"""A Numba type of four doubles that compiles to vector instructions: one replicate in each lane.

Writing the vectors out, instead of leaving loops to the optimiser, makes a lane's result independent
of its neighbours and the speed independent of alias analysis. LLVM splits them on narrower CPUs.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from pyrqpd.solver import numba_cache

# Numba drops the first parameter of an intrinsic, which its type stubs do not follow.
intrinsic: Callable[[Any], Any] = extending.intrinsic

# Functions that only other compiled ones call. Without wrappers and reference counts they compile sooner.
_INTERNAL: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
compiled = numba.njit(nogil=True, error_model="numpy", **_INTERNAL)
inlined = numba.njit(nogil=True, error_model="numpy", forceinline=True, **_INTERNAL)


def cached(function: Callable[..., None]) -> Callable[..., None]:
    """For a function that Python calls. Numba's disk cache watches one file, so its name covers them all."""
    function.__qualname__ = f"{numba_cache.name()}{function.__name__}"
    return numba.njit(nogil=True, error_model="numpy", cache=True)(function)


Lanes = Any
WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="pyrqpd.lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _copies(builder: Any, kind: Any, scalar: Any) -> Any:
    vector = ir.Constant(kind, None)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, scalar, ir.IntType(32)(lane))
    return vector


def _vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments as vectors, with numbers copied to every lane."""
    vectors = []
    for kind, value in zip(signature.args, arguments, strict=True):
        if kind != _LANES:
            value = _copies(builder, _VECTOR, context.cast(builder, value, kind, types.float64))
        vectors.append(value)
    return vectors


def _element(context: Any, builder: Any, signature: Any, arguments: Any, stride: int) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(array.data, [builder.mul(index, index.type(stride))])


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[tuple[Any, Any]]:
    """Each lane with its address, for an array, the lanes' offsets and an index."""
    data, shifts = (
        context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, 1)
    )
    first = builder.gep(data, [context.cast(builder, arguments[2], signature.args[2], types.intp)])
    lanes = map(ir.IntType(32), range(WIDTH))
    return [(lane, builder.gep(first, [builder.load(builder.gep(shifts, [lane]))])) for lane in lanes]


def _keep_rolled(context: Any, builder: Any, *_: Any) -> Any:
    builder.function.attributes.add("optsize")
    return context.get_dummy_value()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    _keep_rolled(context, builder)
    return builder.bitcast(_element(context, builder, signature, arguments, WIDTH), _VECTOR.as_pointer())


@intrinsic
def keep_rolled(_: Any) -> Any:
    """Stop LLVM from unrolling the calling function's loops, which are too short to gain.

    `load` and `store` do so too, so only a function whose loops are all inlined from others needs it.
    """
    return types.none(), _keep_rolled


@intrinsic
def number(_: Any, array: Any, index: Any) -> Any:
    """Element `index` of a C-contiguous array, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_element(context, builder, signature, arguments, 1))

    return array.dtype(array, index), emit


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Vector number `index` of a C-contiguous array of doubles."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8, typ=_VECTOR)

    return _LANES(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write vector number `index` of a C-contiguous array of doubles."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, value), emit) if value == _LANES else None


@intrinsic
def gather(_: Any, array: Any, offsets: Any, index: Any) -> Any:
    """Element `index + offsets[lane]` of a C-contiguous array of doubles, for each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, None)
        for lane, address in _addresses(context, builder, signature, arguments):
            vector = builder.insert_element(vector, builder.load(address), lane)
        return vector

    return _LANES(array, offsets, index), emit


@intrinsic
def scatter(_: Any, array: Any, offsets: Any, index: Any, value: Any) -> Any:
    """The reverse of `gather`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for lane, address in _addresses(context, builder, signature, arguments):
            builder.store(builder.extract_element(arguments[3], lane), address)
        return context.get_dummy_value()

    return types.none(array, offsets, index, value), emit


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `number`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cast = context.cast(builder, arguments[2], signature.args[2], signature.args[0].dtype)
        builder.store(cast, _element(context, builder, signature, arguments, 1))
        return context.get_dummy_value()

    return types.none(array, index, value), emit


@intrinsic
def lane_of(_: Any, value: Any, lane: Any) -> Any:
    """One of the four numbers."""
    return types.float64(value, lane), lambda _, builder, __, arguments: builder.extract_element(*arguments)


@intrinsic
def bits_of(_: Any, value: Any) -> Any:
    """The bits of a double, as an integer."""
    return types.int64(types.float64), lambda _, builder, __, given: builder.bitcast(given[0], ir.IntType(64))


@intrinsic
def tagged(_: Any, value: Any, mask: Any, tag: Any) -> Any:
    """`value` with the bits of `mask` replaced by those of `tag`, in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.IntType(64), WIDTH)
        kept, added = (_copies(builder, kind, one) for one in (builder.not_(arguments[1]), arguments[2]))
        bits = builder.or_(builder.and_(builder.bitcast(arguments[0], kind), kept), added)
        return builder.bitcast(bits, _VECTOR)

    return _LANES(value, types.int64, types.int64), emit


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """A number in every lane."""
    return _LANES(value), lambda *call: _vectors(*call)[0]


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, in one instruction where the CPU has it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{WIDTH}f64")
        return builder.call(function, _vectors(context, builder, signature, arguments))

    return _LANES(a, b, c), emit


@intrinsic
def root(_: Any, value: Any) -> Any:
    """The square root."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64")
        return builder.call(function, _vectors(context, builder, signature, arguments))

    return _LANES(value), emit


@intrinsic
def if_greater(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a > b, and `otherwise` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right, *choices = _vectors(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered(">", left, right), *choices)

    return _LANES(a, b, then, otherwise), emit


def _define(function: Callable[..., Any], instruction: Callable[..., Any], *aliases: Any) -> None:
    """Make a Python operator of two arguments work where either is a vector."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _LANES(a, b), lambda *call: instruction(call[1], *_vectors(*call))

    def implementation(a, b):  # type: ignore[no-untyped-def]  # Numba matches it to the bare lambda
        return (lambda a, b: apply(a, b)) if _LANES in (a, b) else None

    for name in (function, *aliases):
        overload(name)(implementation)


@inlined
def add(array: Any, index: int, value: Lanes) -> None:
    """Add to vector number `index`."""
    store(array, index, load(array, index) + value)


@inlined
def add_pair(array: Any, index: int, one: Lanes, two: Lanes) -> None:
    """Add to that vector and the next."""
    add(array, index, one)
    add(array, index + 1, two)


@inlined
def total(value: Lanes) -> float:
    """The sum over the lanes."""
    return (lane_of(value, 0) + lane_of(value, 1)) + (lane_of(value, 2) + lane_of(value, 3))


@inlined
def largest(value: Lanes) -> float:
    """The maximum over the lanes."""
    return max(max(lane_of(value, 0), lane_of(value, 1)), max(lane_of(value, 2), lane_of(value, 3)))


@compiled
def clear(array: Any, count: int) -> None:
    """Set the first `count` vectors to zero."""
    for index in range(count):
        store(array, index, spread(0.0))


_define(operator.add, lambda builder, a, b: builder.fadd(a, b), operator.iadd)
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b), operator.isub)
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b), operator.imul)
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b), operator.itruediv)
_define(max, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(min, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
