"""What the package reads from a source."""

from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source


def values_of(data, **options):
    source = open_source(data, Reading(**options))
    return source.reader.read((slice(0, source.n), slice(0, source.p))), source.columns
