"""What ``pm.sample`` does with the arguments that it is not given."""

import inspect
import multiprocessing
import platform
import re
from collections.abc import Callable, Mapping
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any


@cache
def sample_defaults() -> Mapping[str, Any]:
    """The named arguments of the installed ``pm.sample``, with their defaults."""
    from pymc.sampling import mcmc

    parameters = inspect.signature(mcmc.sample).parameters.values()
    return {each.name: each.default for each in parameters if each.kind is not each.VAR_KEYWORD}


def is_pymc_5() -> bool:
    """Whether this PyMC is from before it chose nutpie by itself, and mapped options as now."""
    return sample_defaults()["nuts_sampler"] is not None


def step_classes() -> list[type]:
    """The step methods that ``pm.sample`` chooses among, to which packages add."""
    import pymc

    return vars(pymc.sampling.mcmc).get("STEP_METHODS") or pymc.STEP_METHODS


def linker_of(compile_kwargs: Mapping[str, Any] | None) -> str:
    """The name of the class with which PyTensor would compile, such as "NumbaLinker"."""
    from pytensor.compile.mode import get_mode

    return type(get_mode((compile_kwargs or {}).get("mode")).linker).__name__


def has_nutpie() -> bool:
    """Whether a nutpie is installed that this PyMC accepts."""
    from pymc.sampling import mcmc

    release = map(int, re.findall(r"\d+", version("nutpie"))) if find_spec("nutpie") else None
    return release is not None and tuple(release) >= getattr(mcmc, "NUTPIE_MIN_VERSION", ())


def prefers_nutpie(given: Mapping[str, Any]) -> bool:
    """Whether ``pm.sample`` picks nutpie for these arguments, if the model needs NUTS alone."""
    return bool(
        not is_pymc_5()
        and has_nutpie()
        and given["return_inferencedata"]
        and given["init"] == "auto"
        and not given["step"]
        and given["trace"] is None
        and given["callback"] is None
        and isinstance(given["initvals"], dict | None)
        and linker_of(given["compile_kwargs"]) in {"NumbaLinker", "JAXLinker"}
    )


def usual_cores() -> int:
    """Half of the CPUs, since the rest may be only hyperthreads, and four at the most."""
    return max(1, min(4, multiprocessing.cpu_count() // 2))


def process_context(given: Any, compile_kwargs: Mapping[str, Any]) -> Any:
    """The multiprocessing context for ``mp_ctx``. Neither macOS nor JAX can fork safely."""
    if given is None and platform.system() == "Darwin":
        given = "spawn" if platform.processor() == "arm" else "forkserver"
    elif given is None and "mode" in compile_kwargs and linker_of(compile_kwargs) == "JAXLinker":
        given = "spawn" if platform.system() == "Windows" else "forkserver"
    return multiprocessing.get_context(given) if isinstance(given, str | None) else given


def accepted(function: Callable[..., Any], **keywords: Any) -> dict[str, Any]:
    """Those `keywords` that `function` names. Older releases of PyMC lack some."""
    names = inspect.signature(function).parameters
    return {name: value for name, value in keywords.items() if name in names}
