"""The formats that we know: the readers, and those that we can only name. docs/architecture.md shows how to add one."""

import importlib
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Format:
    """How a format is told. The patterns are regular expressions, and any one that is given suffices."""

    title: str
    suffix: str | None = None  # only for formats without a signature
    magic: bytes | None = None  # matches the start of a binary file
    member: str | None = None  # matches the name of a member of a zip archive
    text: bytes | None = None  # is found in the first lines of a text file


@dataclass(frozen=True, kw_only=True)
class Reader(Format):
    """`module` has `read(file, options)`, and may have `confirms(head, options)` for what `text` cannot tell."""

    module: str
    converted: bool = False  # to a row store, once; else it is read in place

    def load(self) -> Any:
        """Imported when its input turns up, to start quickly."""
        return importlib.import_module(f"mskm_dask._read.{self.module}")


@dataclass(frozen=True, kw_only=True)
class Unread(Format):
    way_out: str


_LABEL = rb"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
# After several labels, a lone 12:30 is rather the time of a date in a line of CSV.
_LABELS = rb"%b(?:(?:, ?%b)++(?! \d\d?:\d\d$))?" % (_LABEL, _LABEL)
_LIBSVM = rb"(?m)^[ \t]*%b(?:[ \t]+qid:\d+)?[ \t]+\d+:[^\s:,;]+(?:[ \t]+\d+:|[ \t]*(?:#|$))" % _LABELS
# A record on any line, so that a comment above it does not make the file delimited text; or a vector on the first.
_JSON_LINE = rb'(?m)^[ \t]*\{[ \t]*"[^"\n]*"[ \t]*:.*\}[ \t,]*$|\A\s*(?:\{\}|\[[ \t]*-?[\dN][^\[\]"\n]*\])[ \t]*$'
_MATRIX_MARKET = rb"(?im)^.{0,16}%+ ?MatrixMarket"  # after stray characters too, or its indices would become rows
_CELL_RANGER = rb"\A%%MatrixMarket.*\n%metadata_json:.*software_version"
_HDF5 = rb"CDF[\x01\x02]|(?:|.{512}|.{1024}|.{2048}|.{4096}|.{8192}|.{16384}|.{32768})\x89HDF\r\n"  # past a user block

# The keys are the values of the `format` option. The first that fits is taken, and delimited text fits all text.
READERS = {
    "zarr": Reader(title="zarr", module="arrays.zarr_store"),
    "npy": Reader(title=".npy", module="arrays.npy", magic=rb"\x93NUMPY"),
    "npz": Reader(title=".npz", module="arrays.npz", member=r"(?!\._)[^/]*\.npy"),
    "netcdf": Reader(title="NetCDF or HDF5", module="arrays.netcdf", magic=_HDF5),
    "safetensors": Reader(title="safetensors", module="arrays.safetensors", magic=rb'.{4}\0{4}\{\s*["}]'),
    **{
        name: Reader(title=f".{name}", module="arrays.vectors", suffix=f".{name}")
        for name in ("fvecs", "bvecs", "ivecs", "fbin", "f16bin", "u8bin", "i8bin", "ibin")
    },
    "parquet": Reader(title="Parquet", module="tables.parquet", magic=rb"PAR1"),
    "arrow": Reader(title="Arrow", module="tables.arrow", magic=rb"ARROW1|\xff{4}.{3}\0.\0\0\0"),
    "xlsx": Reader(title="an Excel workbook", module="tables.xlsx", converted=True, member=r"xl/workbook\.xml"),
    "jsonl": Reader(title="JSON Lines", module="tables.jsonl", converted=True, text=_JSON_LINE),
    "cellranger": Reader(title="a Cell Ranger matrix", module="annotated.cell_ranger", text=_CELL_RANGER),
    "mtx": Reader(title="MatrixMarket", module="sparse.matrix_market", text=_MATRIX_MARKET),
    "arff": Reader(title="ARFF", module="tables.arff", converted=True, text=rb"(?im)^[ \t]*@(relation|attribute)\s"),
    "libsvm": Reader(title="LIBSVM", module="tables.libsvm", converted=True, text=_LIBSVM),
    "words": Reader(title="word vectors", module="tables.words", converted=True, text=rb"\A[^ \n]+ [-+.\d]"),
    "text": Reader(title="delimited text", module="tables.delimited", converted=True, text=rb""),
}

_TO_PARQUET = "and write it as Parquet"
_TO_CSV = "Save it as .xlsx or CSV"
_UNPACK = "Unpack it, and name the files"


def _with_xarray(how: str) -> str:
    return f"Open it with {how}, and pass that object or write it as zarr"


def _with_pandas(function: str) -> str:
    return f"Read it with {function}, and pass the frame or write it as Parquet"


UNREAD = [
    Unread(title="a TIFF or GeoTIFF image", magic=rb"II[*+]\0|MM\0[*+]", way_out=_with_xarray("rioxarray")),
    Unread(
        title="GRIB", magic=rb"(?:[\x01\r\n -~]{0,80})GRIB.{3}[\x01\x02]", way_out=_with_xarray("xarray and cfgrib")
    ),
    Unread(title="NetCDF with 64-bit data (CDF-5)", magic=rb"CDF\x05", way_out="Convert it with `nccopy -k nc4`"),
    Unread(title="HDF4", magic=rb"\x0e\x03\x13\x01", way_out="Convert it with h4toh5"),
    Unread(title="FITS", text=rb"\ASIMPLE  = ", way_out="Read it with astropy, and pass the array"),
    Unread(title="an ESRI ASCII grid", text=rb"(?i)\Ancols +\d+\s+nrows ", way_out=_with_xarray("rioxarray")),
    Unread(title="ORC", magic=rb"ORC", way_out=_with_pandas("pandas.read_orc")),
    Unread(title="Avro", magic=rb"Obj\x01", way_out=_with_pandas("polars.read_avro")),
    Unread(title="Feather version 1", magic=rb"FEA1", way_out=_with_pandas("pandas.read_feather")),
    Unread(title="encrypted Parquet", magic=rb"PARE", way_out="Write it without encryption"),
    Unread(title="an SQLite database", magic=rb"SQLite format 3\0", way_out=_with_pandas("pandas.read_sql")),
    Unread(title="a DuckDB database", magic=rb".{8}DUCK", way_out=f"Query it with DuckDB, {_TO_PARQUET}"),
    Unread(title="a Stata file", magic=rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0", way_out=_with_pandas("read_stata")),
    Unread(title="an SPSS file", magic=rb"\$FL[23]", way_out=_with_pandas("pandas.read_spss")),
    Unread(title="a SAS file", magic=rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*", way_out=_with_pandas("read_sas")),
    Unread(title="R data", magic=rb"RD[XA][23]\n|X\n\0\0\0", way_out=f"Load it in R, {_TO_PARQUET}"),
    Unread(title="a MATLAB 5 file", magic=rb"MATLAB 5", way_out="Save it with -v7.3, or use scipy.io.loadmat"),
    Unread(
        title="a PyTorch file",
        member=r"(.*/)?data\.pkl",
        way_out="It is a pickle, which can run code. Load it yourself, and pass the tensor or save it as safetensors",
    ),
    Unread(
        title="a pickle",
        magic=rb"\x80[\x02-\x05]",
        text=rb"\A(?:\([dl]p\d+\n|c[a-z_.]+\n\w+\np\d+\n)",
        way_out="A pickle can run code. Load it yourself, and pass the object or save it as .npy or Parquet",
    ),
    Unread(
        title="word2vec's binary format",
        magic=rb"\d+ \d+\n[^ \n]+ .{0,200}[\0-\x08]",
        way_out="Save it as text, with gensim's save_word2vec_format(binary=False)",
    ),
    Unread(title="an old or encrypted Office file (.xls)", magic=rb"\xd0\xcf\x11\xe0", way_out=_TO_CSV),
    Unread(title="a binary Excel workbook (.xlsb)", member=r"xl/workbook\.bin", way_out=_TO_CSV),
    Unread(title="an OpenDocument file", member=r"content\.xml", way_out=_TO_CSV),
    Unread(title="a Word document", member=r"word/document\.xml", way_out="Copy its table to a CSV file"),
    Unread(title="a PDF document", text=rb"\A%PDF-\d", way_out="Copy its table to a CSV file"),
    Unread(
        title="a picture",
        magic=rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF.{4}WEBP",
        way_out="Load it with Pillow, and pass its pixels as rows",
    ),
    Unread(title="a tar archive", magic=rb".{257}ustar", way_out=_UNPACK),
    Unread(title="a 7-Zip or RAR archive", magic=rb"7z\xbc\xaf|Rar!\x1a", way_out=_UNPACK),
    Unread(
        title="a mesh or point cloud (PLY, PCD, VTK or LAS)",
        magic=rb"LASF",
        text=rb"\A(?:ply\s+format |# \.PCD |# vtk DataFile)",
        way_out="Export its points as CSV",
    ),
    Unread(title="a Git LFS pointer", text=rb"\Aversion https://git-lfs", way_out="Fetch the data with `git lfs pull`"),
    Unread(
        title="HTML or XML",
        text=rb"(?i)\A\s*<(?:\?xml|!doctype|!--|html|table|\w+(?: [^<>\n]*)?>\s*<\w)",
        way_out=f"If it is an error page, check the address. {_with_pandas('pandas.read_html or read_xml')}",
    ),
    Unread(
        title="a JSON document, and not JSON Lines",
        text=rb'\A\s*(?:\[\s*[\[{"]|[\[{][ \t\r]*\n|\{[ \t]*"[^"\n]*"[ \t]*:[^\n]*[,\[{][ \t\r]*\n)',
        way_out="Write one record on each line, as `jq -c '.[]'` does",
    ),
    Unread(title="YAML", text=rb"\A(?:%YAML |(?:---\s+)?- (?:- |\[|\w+: ))", way_out="Write it as JSON Lines or CSV"),
    Unread(
        title="an SQL dump",
        text=rb"(?m)^(?:INSERT INTO|CREATE TABLE) \S+ ?(?:\(|VALUES)",
        way_out="Load it into its database, and export the table as CSV",
    ),
]

# Folders whose files are not simply their rows, by an entry that marks them.
UNREAD_FOLDERS = {
    "_delta_log": Unread(title="a Delta table", way_out=f"Read it with the deltalake package, {_TO_PARQUET}"),
    ".hoodie": Unread(title="a Hudi table", way_out=f"Read it with Hudi, {_TO_PARQUET}"),
    "_versions": Unread(title="a Lance data set", way_out=f"Read it with the lance package, {_TO_PARQUET}"),
    "metadata/*.metadata.json": Unread(title="an Iceberg table", way_out=f"Read it with pyiceberg, {_TO_PARQUET}"),
}
