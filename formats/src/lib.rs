//! Tidelog's change logs, fact files and output formats.
