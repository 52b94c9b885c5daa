"""Run by test_scale.py: a study and a tuning on every device, of one process or of two. Writes them to a file."""

import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 if len(sys.argv) > 2 else 3)
if len(sys.argv) > 2:
    address = f"127.0.0.1:{sys.argv[2]}"
    options = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
    jax.distributed.initialize(address, num_processes=2, process_id=int(sys.argv[3]), **options)

from test_scale import results  # noqa: E402

np.savez(sys.argv[1], devices=len(jax.devices()), **results(jax.devices()))
