"""XLA's real GPU compiler, down to machine code, on a machine that has no GPU. Nothing is run.

The platform is always named "cuda". With "tpu" or none, JAX loads the TPU library, which looks for
a cloud host.
"""

import jax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hde_jax.xla.program import for_loops

DESCRIPTION = """
gpu_device_info {{
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 fpus_per_core: 64
  {figures}
}}
platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 8 }} device_description_str: "{name}"
"""
FIGURES = {
    "A100": """
        cuda_compute_capability { major: 8 }
        core_count: 108 clock_rate_ghz: 1.41 threads_per_core_limit: 2048
        shared_memory_per_core: 167936 shared_memory_per_block_optin: 166912
        memory_bandwidth: 1555200000000 l2_cache_size: 41943040 device_memory_size: 42298834944
    """,
    "T4": """
        cuda_compute_capability { major: 7 minor: 5 }
        core_count: 40 clock_rate_ghz: 1.59 threads_per_core_limit: 1024
        shared_memory_per_core: 65536 shared_memory_per_block_optin: 65536
        memory_bandwidth: 320000000000 l2_cache_size: 4194304 device_memory_size: 15800000000
    """,
}


def compile_for(gpu, fn, *arguments, donated=()):
    """`fn` compiled for a GPU of `FIGURES`. Only the arguments' shapes and types count."""
    jax.devices()  # registers the plugin
    description = DESCRIPTION.format(name=f"NVIDIA {gpu}", figures=FIGURES[gpu])
    topology = topologies.get_topology_desc(
        gpu.lower(), "cuda", target_config=description, topology="1x1x1"
    )
    placed = NamedSharding(Mesh(topology.devices, "gpu"), PartitionSpec())
    shapes = jax.tree.map(
        lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=placed),
        jax.eval_shape(lambda *given: given, *arguments),
    )
    lowered = jax.jit(fn, donate_argnums=donated).lower(*shapes)
    options = for_loops("gpu")
    return lowered.compile(options | {"xla_gpu_autotune_level": 0})  # tuning needs the device
