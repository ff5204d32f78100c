import os

import jax
import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "agg"
if jax.__version_info__ < (0, 11):  # its older code generator compiles in two thirds of the time
    quick = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", quick)
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _quick_compilation(request):
    """Most tests spend their time compiling, so only the long-running ones get optimised code."""
    is_long = request.path.stem in ("test_agreement", "test_adaptive", "test_constraints")
    jax.config.update("jax_disable_most_optimizations", not is_long)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one with every program that XLA compiles."""
    seen = []

    def listen(event, duration_secs, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
