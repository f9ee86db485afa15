"""What we read from the inside of a Dask array's graph, which Dask does not promise to keep.

The graph has a *layer* of tasks for each operation. An array that was opened from a store begins
with two: the layer "original-NAME" holds the *original*, a lazy array that can be sliced, and the
layer "NAME" cuts it into chunks. With ``inline_array=True`` the original is instead an argument
of the second layer.

Finding the originals lets teraeof read their stores itself. Every private name that this takes is a
constant below. If Dask has changed one, the functions here find no originals and change nothing.
Dask then computes the chunks, which is slower and gives the same values.
"""

import copy
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

# Names of layers.
_ORIGINAL_PREFIX = "original-"
_OPENED_PREFIX = "open_dataset-"  # xarray's, for a variable that was opened with chunks
_CHUNKED_PREFIX = "xarray-"  # and for one that was chunked later
_SLICING = "getitem"
_TRANSPOSING = "transpose"

# Classes, functions and attributes.
_GRAPH_CLASS = "dask.highlevelgraph:HighLevelGraph"
_PLAIN_LAYER_CLASS = "dask.highlevelgraph:MaterializedLayer"
_BLOCKWISE_LAYER_CLASS = "dask.blockwise:Blockwise"
_DATA_NODE_CLASS = "dask.task_spec:DataNode"
_FLATTEN = "dask.core:flatten"
_GET = "dask.core:get"
_LAYERS = "layers"

# Attributes of a blockwise layer.
_CHUNKED_INPUTS = "io_deps"  # what tells each task its slices, in a layer that cuts into chunks
_ARGUMENTS = "indices"  # a pair (value, axes) for each argument
_CACHED_TASKS = "_cached_dict"  # the layer's tasks, once it has made them


class SlicedOriginal(NamedTuple):
    """The one original of an array that was only sliced and transposed."""

    name: str  # of the layer that cuts it into chunks
    shape: tuple[int, ...]
    is_untouched: bool  # nothing at all was done after it was cut into chunks
    is_regular: bool  # it was indexed by slices and integers, and never by a list


class ChunksInUse(NamedTuple):
    """The chunks of an original that computing some array reads."""

    indexes: list[tuple[int, ...]]  # each chunk's number along every axis
    sizes: Sequence[Sequence[int]] | None  # of all the chunks along every axis, if known


def _layers_of(array: Any) -> Mapping[str, Any]:
    """Return the layers of an array's graph by name, or nothing if they cannot be seen."""
    return getattr(array.__dask_graph__(), _LAYERS, {})


def _holds_original(name: str, layer: Any) -> bool:
    """Return whether a layer holds an original, which it does under its own name as the key."""
    return str(name).startswith(_ORIGINAL_PREFIX) and name in layer


def find_originals(array: Any) -> dict[str, Any]:
    """Return the originals that an array reads, by the name of the layer that chunks each.

    Inlined originals are not found.
    """
    originals = {}
    for name, layer in _layers_of(array).items():
        if _holds_original(name, layer):
            originals[name.removeprefix(_ORIGINAL_PREFIX)] = layer[name]
    return originals


def replace_originals(array: Any, change: Callable[[Any], Any]) -> Any:
    """Return the array with ``change`` applied to each of its originals, inlined ones too.

    An inlined original cannot be told from its layer's other arguments. So ``change`` is called
    with those as well, and must return anything that is not an original as it is.
    """
    try:
        graph_class = pkgutil.resolve_name(_GRAPH_CLASS)
        plain_layer_class = pkgutil.resolve_name(_PLAIN_LAYER_CLASS)
        blockwise_class = pkgutil.resolve_name(_BLOCKWISE_LAYER_CLASS)
    except (ImportError, AttributeError):
        return array

    graph = array.__dask_graph__()
    layers = dict(_layers_of(array))
    if not isinstance(graph, graph_class) or not layers:
        return array

    for name, layer in list(layers.items()):
        if _holds_original(name, layer):
            layers[name] = plain_layer_class({name: change(layer[name])})
        elif isinstance(layer, blockwise_class) and getattr(layer, _CHUNKED_INPUTS, None):
            layers[name] = _change_arguments(layer, change)
    new_graph = graph_class(layers, graph.dependencies)
    return type(array)(new_graph, array.name, array.chunks, meta=array)


def _change_arguments(layer: Any, change: Callable[[Any], Any]) -> Any:
    """Return a copy of a blockwise layer with ``change`` applied to each of its arguments."""
    if not hasattr(layer, _ARGUMENTS):
        return layer
    arguments = tuple((change(value), axes) for value, axes in getattr(layer, _ARGUMENTS))
    new_layer = copy.copy(layer)
    setattr(new_layer, _ARGUMENTS, arguments)
    vars(new_layer).pop(_CACHED_TASKS, None)  # those tasks hold the old arguments
    return new_layer


def is_as_opened(array: Any) -> bool:
    """Return whether nothing has been done to an array since xarray opened it."""
    opening_layers = {array.name, _ORIGINAL_PREFIX + array.name}
    return array.name.startswith(_OPENED_PREFIX) and set(_layers_of(array)) == opening_layers


def find_sliced_original(array: Any) -> SlicedOriginal | None:
    """Return the array's one original, or None if more was done than to slice and transpose it."""
    originals = find_originals(array)
    if len(originals) != 1:
        return None
    ((name, original),) = originals.items()
    if not name.startswith((_OPENED_PREFIX, _CHUNKED_PREFIX)):
        return None

    # The other layers are what was done after opening. Each is named "OPERATION-TOKEN".
    later_layers = dict(_layers_of(array))
    later_layers.pop(name, None)
    later_layers.pop(_ORIGINAL_PREFIX + name)
    operations = {layer_name.rpartition("-")[0] for layer_name in later_layers}
    if not operations <= {_SLICING, _TRANSPOSING}:
        return None

    # A chunk's key is (layer name, *chunk index). Indexing by a list adds helper tasks, whose keys
    # do not begin with the name of any layer.
    is_regular = all(
        key[0] in later_layers
        for layer_name, layer in later_layers.items()
        if layer_name.startswith(_SLICING)
        for key in layer
    )
    return SlicedOriginal(
        name, original.shape, is_untouched=not later_layers, is_regular=is_regular
    )


def compute_with_stand_in(
    array: Any, original_name: str, stand_in: Any, chunks: Sequence[tuple[int, ...]]
) -> list[Any] | None:
    """Compute some chunks of an array in this thread, with a stand-in in place of its original.

    The array's slicing and transposing are then done to the stand-in, which can record them without
    reading any data. ``chunks`` has each wanted chunk's number along every axis.

    Return None if the array's tasks cannot work on the stand-in, or it cannot be put in.
    """
    keys = [(array.name, *chunk) for chunk in chunks]
    original_key = _ORIGINAL_PREFIX + original_name
    try:
        tasks = dict(array.__dask_graph__().cull(set(keys)))
        data_node_class = pkgutil.resolve_name(_DATA_NODE_CLASS)
        tasks[original_key] = data_node_class(original_key, stand_in)
        compute_keys = pkgutil.resolve_name(_GET)
        return list(compute_keys(tasks, keys))
    except (TypeError, AttributeError, KeyError, ImportError):
        return None


def find_chunks_in_use(array: Any) -> dict[str, ChunksInUse]:
    """Return the chunks that computing an array reads of each original, by the original's name."""
    names = list(find_originals(array))
    if not names:
        return {}
    try:
        output_keys = set(pkgutil.resolve_name(_FLATTEN)(array.__dask_keys__()))
        used_keys = array.__dask_graph__().cull(output_keys).get_all_external_keys()
    except (ImportError, AttributeError):
        return {}

    # A chunk's key is (layer name, *chunk index). The chunks' sizes are on the first chunked input
    # of the layer that cuts the original.
    layers = _layers_of(array)
    in_use = {}
    for name in names:
        inputs = list(getattr(layers.get(name), _CHUNKED_INPUTS, {}).values())
        in_use[name] = ChunksInUse(
            indexes=[key[1:] for key in used_keys if key[0] == name],
            sizes=getattr(inputs[0], "chunks", None) if inputs else None,
        )
    return in_use
