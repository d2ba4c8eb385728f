//! The planner against a simulated node, on a clock that the tests move.

mod data;
mod golden;
mod guards;
mod jobs;
mod model;
mod node;
mod shortage;
