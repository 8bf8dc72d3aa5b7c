//! One of Arrow's arrays, as a column of cells.

use arrow_array::cast::AsArray;
use arrow_array::types::{self, ArrowPrimitiveType};
use arrow_array::{Array, ArrayRef, BinaryArray, Int32Array};
use arrow_schema::{DataType, Fields, TimeUnit};

use super::typed::{Spellings, spell_time};

const NANOSECONDS_A_DAY: i128 = 86_400_000_000_000;

/// Stands for a null among integers. No decimal has so many digits.
const NULL: i128 = i128::MIN;

/// What a column's integers stand for.
#[derive(Clone, Copy)]
pub(super) enum Meaning {
    /// Numbers with so many of their digits after the point.
    Number {
        decimals: i32,
    },
    /// Ticks of so many nanoseconds since 1970, in UTC or on a wall clock.
    Instant {
        tick: i128,
        is_utc: bool,
    },
    Date,
    Clock {
        tick: i128,
    },
    Uuid,
}

impl Meaning {
    fn number(self, integer: i128) -> f64 {
        match self {
            Self::Number { decimals } if integer != NULL => integer as f64 / 10f64.powi(decimals),
            _ => f64::NAN,
        }
    }

    fn spell(self, integer: i128) -> String {
        let date_and_clock = |tick: i128| {
            let time = spell_time(integer * tick, false)?;
            time.split_once('T').map(|(date, clock)| (date.to_owned(), clock.to_owned()))
        };
        let spelt = match self {
            // A whole number may be an id, with more digits than a float keeps.
            Self::Number { decimals } => match 10i128.checked_pow(decimals.cast_unsigned()) {
                Some(one) if integer % one == 0 => Some((integer / one).to_string()),
                _ => Some(self.number(integer).to_string()),
            },
            Self::Instant { tick, is_utc } => spell_time(integer * tick, is_utc),
            Self::Date => date_and_clock(NANOSECONDS_A_DAY).map(|(date, _)| date),
            Self::Clock { tick } => date_and_clock(tick).map(|(_, clock)| clock),
            Self::Uuid => {
                let hex = format!("{integer:032x}");
                Some([&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-"))
            }
        };
        spelt.unwrap_or_else(|| format!("time {integer}"))
    }
}

pub(super) enum Column {
    /// Of a type that holds no reading, name or time.
    Empty,
    /// The same text in every row.
    #[cfg_attr(not(feature = "parquet"), expect(dead_code))]
    Constant(String),
    /// NaN stands for a null.
    Floats(Vec<f64>),
    Integers(Vec<i128>, Meaning),
    Texts {
        places: Int32Array,
        dictionary: BinaryArray,
    },
}

/// The arrays, with the members of each struct in its place.
pub(super) fn leaves(arrays: &[ArrayRef]) -> Vec<ArrayRef> {
    let members = |array: &ArrayRef| match array.as_struct_opt() {
        Some(nested) => leaves(&nested.flatten().1),
        None => vec![array.clone()],
    };
    arrays.iter().flat_map(members).collect()
}

/// The title of each of those.
pub(super) fn titles(fields: &Fields) -> Vec<String> {
    let of_members = |field: &arrow_schema::FieldRef| match field.data_type() {
        DataType::Struct(members) => {
            titles(members).iter().map(|own| format!("{} {own}", field.name())).collect()
        }
        _ => vec![field.name().clone()],
    };
    fields.iter().flat_map(of_members).collect()
}

/// The bytes of each cell of an array of texts.
fn bytes(array: &ArrayRef) -> Option<BinaryArray> {
    Some(match array.data_type() {
        DataType::Utf8 => array.as_string::<i32>().clone().into(),
        DataType::Binary => array.as_binary().clone(),
        DataType::LargeUtf8 => array.as_string::<i64>().iter().collect(),
        DataType::Utf8View => array.as_string_view().iter().collect(),
        DataType::FixedSizeBinary(_) => array.as_fixed_size_binary().iter().collect(),
        _ => return None,
    })
}

fn values<T: ArrowPrimitiveType, V: Copy>(
    array: &ArrayRef,
    null: V,
    widen: impl Fn(T::Native) -> V,
) -> Vec<V> {
    let array = array.as_primitive::<T>();
    if array.null_count() == 0 {
        array.values().iter().map(|&value| widen(value)).collect()
    } else {
        array.iter().map(|value| value.map_or(null, &widen)).collect()
    }
}

fn integers<T: ArrowPrimitiveType<Native: Into<i128>>>(array: &ArrayRef, meaning: Meaning) -> Column {
    Column::Integers(values::<T, _>(array, NULL, Into::into), meaning)
}

fn floats<T: ArrowPrimitiveType<Native: Into<f64>>>(array: &ArrayRef) -> Column {
    Column::Floats(values::<T, _>(array, f64::NAN, Into::into))
}

impl Column {
    pub fn new(array: &ArrayRef) -> Self {
        use TimeUnit::{Microsecond, Millisecond, Nanosecond, Second};
        const WHOLE: Meaning = Meaning::Number { decimals: 0 };
        let instant = |tick, zone: &Option<_>| Meaning::Instant { tick, is_utc: zone.is_some() };
        let decimal = |&scale: &i8| Meaning::Number { decimals: scale.into() };

        match array.data_type() {
            DataType::Float16 => floats::<types::Float16Type>(array),
            DataType::Float32 => floats::<types::Float32Type>(array),
            DataType::Float64 => floats::<types::Float64Type>(array),

            DataType::Int8 => integers::<types::Int8Type>(array, WHOLE),
            DataType::Int16 => integers::<types::Int16Type>(array, WHOLE),
            DataType::Int32 => integers::<types::Int32Type>(array, WHOLE),
            DataType::Int64 => integers::<types::Int64Type>(array, WHOLE),
            DataType::UInt8 => integers::<types::UInt8Type>(array, WHOLE),
            DataType::UInt16 => integers::<types::UInt16Type>(array, WHOLE),
            DataType::UInt32 => integers::<types::UInt32Type>(array, WHOLE),
            DataType::UInt64 => integers::<types::UInt64Type>(array, WHOLE),
            DataType::Boolean => Self::Integers(
                array.as_boolean().iter().map(|flag| flag.map_or(NULL, i128::from)).collect(),
                WHOLE,
            ),
            DataType::Decimal128(_, scale) => integers::<types::Decimal128Type>(array, decimal(scale)),
            DataType::Decimal256(_, scale) => {
                let digits =
                    values::<types::Decimal256Type, _>(array, NULL, |wide| wide.to_i128().unwrap_or(NULL));
                Self::Integers(digits, decimal(scale))
            }

            DataType::Timestamp(Second, zone) => {
                integers::<types::TimestampSecondType>(array, instant(1_000_000_000, zone))
            }
            DataType::Date64 => integers::<types::Date64Type>(array, instant(1_000_000, &None)),
            DataType::Time32(Second) => {
                integers::<types::Time32SecondType>(array, Meaning::Clock { tick: 1_000_000_000 })
            }
            DataType::Timestamp(Millisecond, zone) => {
                integers::<types::TimestampMillisecondType>(array, instant(1_000_000, zone))
            }
            DataType::Timestamp(Microsecond, zone) => {
                integers::<types::TimestampMicrosecondType>(array, instant(1000, zone))
            }
            DataType::Timestamp(Nanosecond, zone) => {
                integers::<types::TimestampNanosecondType>(array, instant(1, zone))
            }
            DataType::Date32 => integers::<types::Date32Type>(array, Meaning::Date),
            DataType::Time32(Millisecond) => {
                integers::<types::Time32MillisecondType>(array, Meaning::Clock { tick: 1_000_000 })
            }
            DataType::Time64(Microsecond) => {
                integers::<types::Time64MicrosecondType>(array, Meaning::Clock { tick: 1000 })
            }
            DataType::Time64(Nanosecond) => {
                integers::<types::Time64NanosecondType>(array, Meaning::Clock { tick: 1 })
            }

            DataType::FixedSizeBinary(16) => {
                let number = |bytes: Option<&[u8]>| Some(i128::from_be_bytes(*bytes?.first_chunk()?));
                let numbers = array.as_fixed_size_binary().iter().map(|bytes| number(bytes).unwrap_or(NULL));
                Self::Integers(numbers.collect(), Meaning::Uuid)
            }
            DataType::Dictionary(..) => {
                let encoded = array.as_any_dictionary();
                let Some(dictionary) = bytes(encoded.values()).filter(|texts| !texts.is_empty()) else {
                    return Self::Empty;
                };
                let places = encoded.keys().as_primitive_opt().cloned().unwrap_or_else(|| {
                    let places = encoded.normalized_keys().into_iter().map(|place| place as i32);
                    Int32Array::new(places.collect(), array.nulls().cloned())
                });
                Self::Texts { places, dictionary }
            }
            _ => bytes(array).map_or(Self::Empty, |dictionary| Self::Texts {
                places: Int32Array::new((0..array.len() as i32).collect(), array.nulls().cloned()),
                dictionary,
            }),
        }
    }

    /// All its rows, if it stores floats.
    pub fn floats(&self) -> Option<&[f64]> {
        if let Self::Floats(floats) = self { Some(floats) } else { None }
    }

    pub fn stores_text(&self) -> bool {
        matches!(self, Self::Constant(_) | Self::Texts { .. })
    }

    /// The number that a row stores, or NaN.
    #[inline(always)]
    pub fn number(&self, index: usize) -> f64 {
        match self {
            Self::Floats(floats) => floats[index],
            Self::Integers(integers, meaning) => meaning.number(integers[index]),
            _ => f64::NAN,
        }
    }

    #[inline(always)]
    pub fn text(&self, index: usize) -> Option<&[u8]> {
        match self {
            Self::Constant(text) => Some(text.as_bytes()),
            Self::Texts { places, dictionary } if places.is_valid(index) => {
                let place = places.value(index) as usize;
                (place < dictionary.len()).then(|| dictionary.value(place))
            }
            _ => None,
        }
    }

    /// The place among the spellings of a row's number or time, if it has one.
    #[inline(always)]
    pub fn spell(&self, index: usize, spellings: &mut Spellings) -> Option<usize> {
        match self {
            Self::Floats(floats) if !floats[index].is_nan() => {
                Some(spellings.place(floats[index].to_bits().into(), || floats[index].to_string()))
            }
            Self::Integers(integers, meaning) if integers[index] != NULL => {
                Some(spellings.place(integers[index], || meaning.spell(integers[index])))
            }
            _ => None,
        }
    }
}
