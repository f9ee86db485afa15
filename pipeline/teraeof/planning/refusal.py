"""Refusing a job that cannot fit."""

from teraeof.errors import InputError
from teraeof.planning import memory
from teraeof.planning.chunking import Chunking
from teraeof.planning.planner import best_schedule
from teraeof.planning.requirements import Requirements
from teraeof.planning.resources import USABLE, Resources, size_text
from teraeof.planning.schedule import Schedule
from teraeof.sources.field import Field


def fitting_schedule(field: Field, needs: Requirements, have: Resources) -> Schedule:
    """The fastest schedule that fits in memory, or an error that says how to make one fit."""
    nearest = best_schedule(Chunking.of(field), needs, have)
    if memory.fits(nearest):
        return nearest
    if memory.fits_worker(nearest):
        need = f"{size_text(memory.total(memory.on_client(nearest)) / USABLE)} on the client"
        has = f"it has {size_text(have.client_memory)}"
    else:
        need = f"{size_text(memory.total(memory.on_worker(nearest)) / USABLE)} per worker"
        has = f"each has {size_text(have.memory)}"
    chunk = nearest.chunking.stored.largest_panel * nearest.needs.dtype.itemsize
    remedies = ["raise the memory limit (--memory-limit)", "ask for fewer modes"]
    remedies += ["run fewer threads per worker"] * (have.threads > 1)
    remedies += ["use cache='auto'"] * (needs.cache is True)
    remedies += ["use solver='krylov'"] * (needs.solver == "direct")
    remedies += [f"store smaller chunks than {size_text(chunk)}"] * (chunk > 16e6)
    raise InputError(
        f"This job needs about {need}, and {has}. To make it fit, {', or '.join(remedies)}."
    )
