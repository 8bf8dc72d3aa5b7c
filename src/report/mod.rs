//! Pages and plots, for every command. A [`Page`] is data; [`Page::html`] draws it.

mod angles;
mod answers;
mod calibration;
mod connections;
mod drawing;
mod explorer;
pub(crate) mod figures;
mod html;
mod jacobian;
mod layout;
pub(crate) mod page;
mod plot;
mod series;
mod time_line;

pub(crate) use answers::{coloured_feeder, over_hours};
use drawing::Drawing;
pub(crate) use jacobian::{heat_map, jacobian_figures};
pub(crate) use layout::Layout;
pub use page::{Figure, Page, Style, Trace};
pub use series::SeriesSummary;
use time_line::TimeLine;
