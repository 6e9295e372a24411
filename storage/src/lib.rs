//! Tidelog's durable store of facts, programs and source positions.
