//! For the fuzz targets.
