from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

# `daemon` and `proto` are the import names of other packages, so these install under cdcnet.
NESTED = {"cdcnet.daemon": "daemon", "cdcnet.proto": "proto", "cdcnet.deploy": "deploy"}


def module_name(source: Path) -> str:
    """The name under which a kernel installs, whether it lies in cdcnet/ or in a nested folder."""
    return "cdcnet." + ".".join(source.with_suffix("").parts).removeprefix("cdcnet.")


kernels = [
    Extension(
        module_name(source),
        [str(source)],
        include_dirs=["cdcnet/base"],
        depends=["cdcnet/base/_cpu.h"],
        extra_compile_args=["-O3", "-funroll-loops", "-g0"],
    )
    for folder in ("cdcnet", *NESTED.values())
    for source in sorted(Path(folder).rglob("*.pyx"))
]

# Cython's own support code, compiled once instead of into every kernel.
SHARED = "cdcnet.base._cython"
kernels.append(Extension(SHARED, ["build/cython/_cython.c"], extra_compile_args=["-O1", "-g0"]))

setup(
    packages=[
        *find_packages(include=["cdcnet*"]),
        *(f"cdcnet.{name}" for name in find_packages(include=["daemon*", "proto*", "deploy"])),
    ],
    package_dir={"cdcnet": "cdcnet", **NESTED},
    package_data={"": ["py.typed", "*.pyi"], "cdcnet.deploy": ["*/*"]},
    include_package_data=False,
    ext_modules=cythonize(
        kernels,
        build_dir="build/cython",
        shared_utility_qualified_name=SHARED,
        compiler_directives={
            "language_level": 3,
            # The kernels check each table once, before their loops.
            "boundscheck": False,
            "wraparound": False,
            "initializedcheck": False,
            "cdivision": True,
        },
    ),
    options={"build_ext": {"parallel": True}},
)
