"""What every layer uses: errors, limits, units, files and buffers."""
