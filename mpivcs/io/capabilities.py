"""What the installed HDF5 can do."""

import h5py


def has_mpio() -> bool:
    """Whether h5py was built on parallel HDF5, and so can read and write collectively."""
    return bool(h5py.get_config().mpi)


def hdf5_versions() -> dict[str, str]:
    return {"hdf5": h5py.version.hdf5_version, "h5py": h5py.version.version}
