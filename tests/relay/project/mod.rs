//! Checks that the manual and the documented layout match the code.

mod every_limit_is_documented;
mod every_link_of_the_manual_leads_somewhere;
mod imports_point_down_the_layers;
mod the_conformance_page_names_real_tests;
mod the_readme_runs_as_written;
