"""The part of a kernel that gives invalid points an infinite error."""

from functools import reduce
from operator import add

from episweep.kernels.codegen.scoring import Scorer
from episweep.kernels.codegen.stepping import Running
from episweep.kernels.symbolic import algebra
from episweep.kernels.symbolic.counts import LARGEST, all_of, is_count, is_plain
from episweep.kernels.symbolic.graph import ZERO, Node, apply, fold, symbol
from episweep.kernels.symbolic.positivity import NO_PROOF, prove_positive


class Checker:
    """Writes the tests of validity.

    Testing every inner value would cost half as much as scoring it. But where inner parameters only
    scale what is tested, and both parts are plain numbers, one test proves the whole block.
    """

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer
        self._code = scorer.code
        self._system = scorer.stepper.system
        self._compartments = [self._system.symbol(name) for name in self._system.initial]
        self._projected = self._system.observables[scorer.study.projected]
        ranks = scorer.stepper.ranks | dict.fromkeys(scorer.inner, algebra.INNER)
        (grouped,) = algebra.group_products([self._projected], ranks)
        self._shape, factor = algebra.separate(grouped, {"t", *self._system.moving}, scorer.inner)
        self._proof = NO_PROOF
        if scorer.stepper.has_one_stage_a_day:
            self._proof = prove_positive(self._system, scorer.stepper.ranks)
        self._plain_factors = self._test_factors([factor, *(x.factor for x in scorer.observables)])

    def _test_factors(self, factors: list[Node]) -> str:
        """Return an index that is 1 if the factors are plain for all inner values.

        It is found before any block.
        """
        code = self._code
        scorer = self._scorer
        if any(factor.symbols & set(scorer.variant.lanes) for factor in factors if scorer.inner):
            return "0"
        plain = code.define("1")
        with code.block("for j in rolled(m)"):
            scorer.bind_inner("j")
            test = all_of([is_plain(x, x) for x in factors if scorer.inner])
            with code.block(f"if anyone({code.value(apply('eq', test, 0))})"):
                code.line(f"{plain} = 0")
        return plain

    def begin(self) -> None:
        """Test the premise of the proof. A block in doubt has all its compartments watched."""
        code = self._code
        self._lowest = Running(code, "most_negative", 0.0)
        self._in_doubt = code.define("0")
        with code.scope():
            self._scorer.stepper.bind_state("0")
            with code.block(f"if anyone({code.value(apply('eq', self._proof.premise, 0))})"):
                code.line(f"{self._in_doubt} = 1")

    def follow(self) -> None:
        proved = list(map(self._system.symbol, self._proof.compartments))
        if watched := [x for x in self._compartments if x not in proved]:
            self._lowest.update(watched)
        if proved:
            with self._code.block(f"if {self._in_doubt} == 1"):
                self._lowest.update(proved)

    def conclude(self) -> tuple[Node, Node]:
        """Return whether a point is valid at the horizon, and what proves that without inner
        values."""
        # A NaN or an infinity never leaves the state, so the last day shows every one.
        everyone = reduce(add, (fold("add", x, x.dims) for x in self._compartments))
        is_finite = apply("lt", everyone, LARGEST)
        sound = all_of([self._system.allowed, is_count(self._lowest.result()), is_finite])
        extremes = [x for observable in self._scorer.observables for x in observable.extremes()]
        valid = all_of([sound, is_count(self._projected), *(x.valid() for x in extremes)])
        if not valid.symbols & self._scorer.inner:
            return valid, valid
        ranges = [(self._shape, self._shape), *((x.low, x.high) for x in extremes)]
        proof = all_of([sound, *(is_plain(*ends) for ends in ranges)])
        return valid, ZERO if proof.symbols & self._scorer.inner else proof

    def correct_errors(self) -> None:
        code = self._code
        valid, proof = self.conclude()
        is_unproved = code.value(apply("eq", proof, 0))
        with (
            code.block(f"if {self._plain_factors} == 0 or anyone({is_unproved})"),
            code.block("for j in rolled(m)"),
        ):
            self._scorer.bind_inner("j")
            code.bind({"_error": "load(errors, j * n + at)"})
            error = apply("where", valid, symbol("_error"), float("inf"))
            code.line(f"store(errors, j * n + at, {code.value(error)})")
