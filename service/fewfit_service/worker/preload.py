"""Imported once by the fork server, so that each job's process starts warm."""

import gc
from importlib import import_module

gc.disable()  # imports leave little to collect, and a job may be waiting
try:
    import_module("fewfit_service.worker.job_process")
    import_module("fewfit.mixed.effects")  # for the summary of every usual fit
    import_module("fewfit").warm_up()
finally:
    gc.freeze()  # or each child's collector would touch, and so copy, all of these pages
    gc.enable()
