"""This module compiles formulas to the processor's vector instructions, through LLVM.

A routine reads its symbols from the rows of one array, `work[row, lane]`, and writes its results back there. It has no
loop and no branch. The compiler is given only operations, numbers and row numbers, and never a name.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba import carray
from numba.core.compiler_lock import global_compiler_lock

from models.pkpd.simd.compiling import callback
from models.pkpd.simd.functions import exp, log
from models.pkpd.simd.vector import WIDTH, absolute, load, store, where
from models.pkpd.structural.expressions import Term, in_order, with_reciprocals

Routine = Mapping[str, Term]

_DOUBLES, _INTEGER = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(64)
_ROUTINE = ir.FunctionType(ir.VoidType(), [_DOUBLES.as_pointer()])
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
# Roughly how long each operation takes. These figures affect only speed.
_CYCLES, _USUAL_CYCLES = {"absolute": 1, "divide": 13, "sqrt": 20, "exp": 40, "log": 40}, 3
# Kernels hold bare addresses, so the code behind them must live as long as the process.
_ENGINES: list[Any] = []


def _exp_in_place(pointer: Any) -> None:
    row = carray(pointer, (1, WIDTH))
    x = load(row, 0)
    store(row, 0, where(absolute(x) > -1.0, exp(x), x))  # NaN stays NaN


def _log_in_place(pointer: Any) -> None:
    row = carray(pointer, (1, WIDTH))
    x = load(row, 0)
    store(row, 0, where(absolute(x) > -1.0, log(x), x))


@cache
def _function(name: str) -> Any:
    return callback({"exp": _exp_in_place, "log": _log_in_place}[name])


def _scheduled(terms: Iterable[Term], is_leaf: Callable[[Term], bool]) -> list[Term]:
    """Order the terms and their parts by the time that must still pass after each begins, the longest first.

    This is list scheduling. It sets independent work side by side, so that the processor is not kept waiting.
    """
    parts = in_order(terms, is_leaf)
    cycles_left = dict.fromkeys(parts, 0)
    for term in reversed(parts):
        for operand in () if is_leaf(term) else term.operands:
            through_term = cycles_left[term] + _CYCLES.get(operand.operation, _USUAL_CYCLES)
            cycles_left[operand] = max(cycles_left[operand], through_term)
    return sorted(parts, key=lambda term: -cycles_left[term])


class _Writer:
    """The writer emits one routine. A term in `stored` is loaded from that row, and is not computed again."""

    def __init__(self, function: ir.Function, rows: Mapping[str, int], stored: Mapping[Term, int]) -> None:
        self._builder, self._work = ir.IRBuilder(function.append_basic_block()), function.args[0]
        self._rows, self._stored = rows, stored
        self._argument = self._builder.alloca(_DOUBLES)

    def write(self, routine: Routine) -> None:
        values: dict[Term, Any] = {}
        for term in _scheduled(routine.values(), self._stored.__contains__):
            if term.name or term in self._stored:
                row = self._rows[term.name] if term.name else self._stored[term]
                values[term] = self._builder.load(self._row(row), align=8, typ=_DOUBLES)
            else:
                values[term] = self._computed(term, [values[operand] for operand in term.operands])
        for name, term in routine.items():
            self._builder.store(values[term], self._row(self._rows[name]), align=8)
        self._builder.ret_void()

    def _row(self, row: int) -> Any:
        return self._builder.gep(self._work, [_INTEGER(row)])

    def _intrinsic(self, name: str, x: Any) -> Any:
        name, module = f"llvm.{name}.v{WIDTH}f64", self._builder.module
        function = module.globals.get(name) or ir.Function(module, ir.FunctionType(_DOUBLES, [_DOUBLES]), name)
        return self._builder.call(function, [x])

    def _computed(self, term: Term, operands: list[Any]) -> Any:
        builder = self._builder
        match term.operation:
            case "number":
                return _DOUBLES([term.value] * WIDTH)
            case "if_less":
                return builder.select(builder.fcmp_ordered("<", *operands[:2]), *operands[2:])
            case "absolute":
                return self._intrinsic("fabs", operands[0])
            case "sqrt":
                x, zero = operands[0], _DOUBLES(None)
                return self._intrinsic("sqrt", builder.select(builder.fcmp_ordered("<", x, zero), zero, x))
            case "exp" | "log":
                builder.store(operands[0], self._argument)
                address = _INTEGER(_function(term.operation).address)
                builder.call(builder.inttoptr(address, _ROUTINE.as_pointer()), [self._argument])
                return builder.load(self._argument, typ=_DOUBLES)
        # "contract" allows fused multiply-add, and nothing else of fast-math.
        return getattr(builder, _ARITHMETIC[term.operation])(*operands, flags=("contract",))


def compile_routines(
    first: Routine, others: Sequence[Routine], rows: Mapping[str, int], constants: frozenset[str]
) -> tuple[list[int], int]:
    """Return the address of each routine, and the number of rows that `work` needs.

    `first` must run before the others. It also stores each part of them that depends only on `constants`.
    """

    def is_constant(term: Term) -> bool:
        return term.symbols <= constants

    others = [dict(zip(each, with_reciprocals(each.values(), constants), strict=True)) for each in others]
    parts = in_order((term for routine in others for term in routine.values()), is_constant)
    stored = {term: row for row, term in enumerate((p for p in parts if p.operands and is_constant(p)), len(rows))}
    rows = {**rows, **{f"#{row}": row for row in stored.values()}}
    module = ir.Module()
    functions = [ir.Function(module, _ROUTINE, f"routine{index}") for index in range(1 + len(others))]
    _Writer(functions[0], rows, {}).write({**first, **{f"#{row}": term for term, row in stored.items()}})
    for function, routine in zip(functions[1:], others, strict=True):
        _Writer(function, rows, stored).write(routine)

    with global_compiler_lock:  # LLVM is shared with Numba, and is not safe for two threads at once
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        target = binding.Target.from_triple(binding.get_process_triple())
        features = binding.get_host_cpu_features().flatten()
        machine = target.create_target_machine(binding.get_host_cpu_name(), features, opt=1, jit=True)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
        engine.finalize_object()
        _ENGINES.append(engine)
        return [engine.get_function_address(function.name) for function in functions], len(rows)
