"""Ibis spends half of a small analysis in compiling, and most tests build the same queries. So DuckDB's are remembered.

Two queries are the same if they differ only in the names of their scratch tables. `--uncached` turns this off, so that
a fault which it would hide can show.
"""

import re

import ibis.expr.operations as ops
from ibis.backends.duckdb import Backend
from ibis.common.graph import Graph, Node

SCRATCH = re.compile("dr_engine_[0-9a-f]{12}_[0-9]+")
_compile, _templates = Backend.compile, {}


def _shape(root):
    """The query as a string, and its scratch tables in order. None if it has any other table."""
    places, tables, references, lines = {}, {}, {}, []

    def described(value):
        if isinstance(value, Node):
            return f"#{places[value]}"
        if isinstance(value, dict):
            return [(key, described(each)) for key, each in value.items()]
        return list(map(described, value)) if isinstance(value, tuple) else value

    for node in Graph.from_bfs(root).toposort()[0]:
        arguments = dict(zip(node.__argnames__, node.__args__, strict=True))
        if isinstance(node, ops.PhysicalTable):
            if not SCRATCH.fullmatch(node.name):
                return None
            arguments = {"table": tables.setdefault(node.name, len(tables)), "schema": dict(node.schema)}
        elif isinstance(node, ops.SelfReference):
            arguments["identifier"] = references.setdefault(node.identifier, len(references))
        places[node] = len(places)
        kind = (node.__func_name__, node.dtype) if hasattr(node, "__func_name__") else type(node)
        lines.append(repr((kind, described(arguments))))
    return "\n".join(lines), list(tables)


def _remembering(backend, query, **options):
    shape = None if options else _shape(query.op())
    if shape is None:
        return _compile(backend, query, **options)
    key, tables = shape
    if key not in _templates:
        _templates[key] = _compile(backend, query), tables
    sql, earlier = _templates[key]
    return SCRATCH.sub(lambda name: tables[earlier.index(name[0])], sql)


def remember():
    Backend.compile = _remembering
