import os
import platform
import re
from pathlib import Path

import pytest
from llvmlite import binding

from episweep import load_study
from episweep.kernels.codegen.programs import write_program
from episweep.kernels.codegen.scoring import CEILING
from episweep.kernels.codegen.stepping import FIRST_SCREEN
from episweep.kernels.codegen.variant import Variant
from episweep.kernels.kernel import Kernel
from episweep.kernels.llvm import compiler, processor
from episweep.kernels.symbolic.system import System
from episweep.study.loading import builtin
from tests.support import cli_process, small_study, write


def seir_source():
    study = load_study("spain-2020")
    kernel = Kernel(study, study.regions[0])
    lanes = ("t_I", "t_total", "R0", "I0", "alpha")
    variant = Variant("sweep", lanes, ("tau",), ("t_alpha", "N"), together=5)
    return write_program(study, kernel.system, variant).source, kernel.width


def test_no_name_of_the_model_reaches_the_source():
    assert not re.search(r"t_total|alpha|R0|deaths", seir_source()[0])


def test_the_arithmetic_uses_the_widest_vectors():
    source, width = seir_source()
    register = (
        "zmm"
        if processor.HARDWARE_WIDTH == 8
        else "ymm"
        if "+avx," in processor.FEATURES
        else "xmm"
    )
    pattern = rf"mulpd.*%{register}" if platform.machine() == "x86_64" else r"fmul.*2d"
    assert re.search(pattern, compiler.assembly(source, "float32", width))


@pytest.mark.slow
@pytest.mark.parametrize("name", builtin("studies"))
def test_the_kernels_compile_for_neon(name, monkeypatch):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    arm = binding.Target.from_triple("aarch64-unknown-linux-gnu")
    monkeypatch.setattr(
        compiler, "_machine", lambda: arm.create_target_machine("neoverse-n1", "+neon")
    )
    study = load_study(name)
    names = tuple(study.model.parameters)
    for mode, fixed in (("sweep", ("N", CEILING, FIRST_SCREEN)), ("trace", ("N",))):
        source = write_program(study, System.of(study), Variant(mode, names, (), fixed)).source
        assert re.search(r"fml[as]\s+v\d+\.2d", compiler.assembly(source, "float32", 8))


@pytest.fixture
def simulate():
    fixed = {"t_I": 5, "R0": 3, "I0": 10, "alpha": 1, "tau": 0.01}
    Path("model.yaml").write_text(builtin("models")["seir"].read_text())
    write(small_study(model="model.yaml", parameters=fixed))
    environment = os.environ | {"EPISWEEP_KERNEL_CACHE": "cache"}
    return lambda: (
        cli_process(
            "simulate", "study.yaml", "--days", 3, "--format", "csv", env=environment
        ).stdout
    )


@pytest.mark.slow
def test_the_cache_is_used_but_never_stale_or_trusted_when_damaged(simulate):
    first = simulate()
    (entry,) = Path("cache").iterdir()
    written = entry.stat().st_mtime_ns
    assert simulate() == first
    assert entry.stat().st_mtime_ns == written

    entry.write_bytes(entry.read_bytes()[:-100])
    assert simulate() == first
    Path("model.yaml").write_text(Path("model.yaml").read_text().replace("E / t_E", "2 * E / t_E"))
    assert simulate() != first


@pytest.mark.slow
def test_a_cache_that_others_can_write_to_is_not_used(simulate):
    Path("cache").mkdir()
    Path("cache").chmod(0o777)
    assert "deaths" in simulate()
    assert not list(Path("cache").iterdir())
