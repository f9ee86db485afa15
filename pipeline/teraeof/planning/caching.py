"""How much of the data is kept between passes, where, and in what encoding.

The *cache* saves reading the source again. Its encoding is "exact" (floats), "packed" (the 16-bit
integers that the source itself stores) or "quantized" (floats that we quantize to 16 bits).

``requirements.cache`` is the user's option: True (all the data must be held in memory), False (no
cache), "disk" (on the workers' disks only) or "auto" (in memory, and then on disk if that pays).
A *schedule* is one way to run the analysis, and ``chunking`` describes how the source is stored.
"""

from dataclasses import replace

from teraeof.planning import memory
from teraeof.planning.chunking import Chunking
from teraeof.planning.requirements import Requirements
from teraeof.planning.resources import Resources
from teraeof.planning.schedule import CacheEncoding, Schedule

# The share of a disk's free space that a cache may take.
_DISK_SHARE_UNASKED = 0.5
_DISK_SHARE_ASKED_FOR = 0.9

_WORTHWHILE_SHARE = 0.1  # a cache of less than this share of the data saves too little reading


def compact_encoding(chunking: Chunking, requirements: Requirements) -> CacheEncoding:
    """Return the smallest encoding that a cache for this analysis may have."""
    if chunking.is_packed:
        return "packed"

    # Quantizing adds an error, which must be counted in the modes' residuals. Only the Krylov
    # (block Lanczos) solver does that, and only for a field without lags or complex values.
    is_plain_field = requirements.copies == 1  # each vector takes one real column
    if requirements.may_quantize and requirements.uses_krylov and is_plain_field:
        return "quantized"
    return "exact"


def disk_for_cache(chunking: Chunking, requirements: Requirements, resources: Resources) -> float:
    """Return the bytes that each worker may write to its disk.

    With ``cache="auto"``, the disk is used only if it is faster to read than the source.
    """
    if resources.disk is None:  # the free space is not known
        return 0
    if requirements.cache == "disk":
        share = _DISK_SHARE_ASKED_FOR
    elif requirements.cache == "auto" and chunking.is_slow:
        share = _DISK_SHARE_UNASKED
    else:
        return 0
    share_of_this_field = requirements.field_memory_share  # ½ if the analysis reads two fields
    return share * share_of_this_field * resources.disk


def with_partial_cache(schedule: Schedule) -> Schedule:
    """Return the schedule with a cache in the memory that it leaves free, and on the disks.

    It is returned unchanged if it holds all the data in memory already, if caching is switched
    off, or if such a cache would hold too little.
    """
    requirements = schedule.requirements
    if schedule.in_memory or requirements.cache is False:
        return schedule

    cached = replace(schedule, cache_encoding=compact_encoding(schedule.chunking, requirements))

    # These sizes are for one worker, whose whole share of the data takes ``full_cache_bytes``. Its
    # spare memory is filled first, and then its disk.
    memory_bytes: float = 0
    if requirements.cache == "auto":
        memory_bytes = max(min(memory.left_for_cache(cached), cached.full_cache_bytes), 0)
    disk_bytes: float = 0
    if memory_bytes < cached.full_cache_bytes:
        disk_bytes = disk_for_cache(schedule.chunking, requirements, schedule.resources)
    cached = replace(cached, partial_cache_memory=memory_bytes, cache_disk=disk_bytes)

    is_worthwhile = requirements.cache == "disk" or cached.cached_share >= _WORTHWHILE_SHARE
    if is_worthwhile and memory.fits(cached):
        return cached
    return schedule
