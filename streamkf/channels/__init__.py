"""From a source's columns to a config's channels: names, units and suggestions."""
