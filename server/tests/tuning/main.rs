//! The tuner and the dashboard's routes, on a real server.

mod actuation;
mod fixture;
mod routes;
