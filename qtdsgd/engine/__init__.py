"""One pure run, grids of them, and the devices that they run on."""
