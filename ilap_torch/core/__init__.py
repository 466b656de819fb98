"""This package holds what every layer leans on. Modules are imported by name, since only `devices` may load torch."""
