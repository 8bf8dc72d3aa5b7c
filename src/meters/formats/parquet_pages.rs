//! The pages of a Parquet column, with two changes on their way to the `parquet` crate's decoder.
//!
//! Those in Zstandard are unpacked here, since that crate needs C for it. And a dictionary of texts is kept here,
//! and swapped for the numbers 0, 1, 2 and so on, so that a row is decoded to its place in the dictionary.

use std::sync::Arc;

use bytes::Bytes;
use parquet::basic::{Compression, ConvertedType, Encoding, Type};
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::column::reader::{ColumnReader, get_column_reader};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::ChunkReader;
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::schema::types::{self, ColumnDescriptor};
use zrip::DecompressError;

/// Writers make pages of about one MiB, and some one for a whole column of a million rows.
const LARGEST_PAGE: usize = 256 << 20;

/// One column in one group of rows.
pub(super) struct Chunk {
    pub reader: ColumnReader,
    /// Where there is one, the reader gives places in it.
    pub dictionary: Option<Vec<Bytes>>,
}

fn fault(cause: impl ToString) -> ParquetError {
    ParquetError::General(cause.to_string())
}

impl Chunk {
    pub fn open<R: ChunkReader + 'static>(
        file: &Arc<R>,
        chunk: &ColumnChunkMetaData,
        rows: usize,
    ) -> Result<Self> {
        let offsets =
            [chunk.dictionary_page_offset().unwrap_or(0), chunk.data_page_offset(), chunk.compressed_size()];
        if offsets
            .iter()
            .any(|&bytes| u64::try_from(bytes).is_ok_and(|bytes| bytes > file.len()) || bytes < 0)
        {
            return Err(fault("a column lies outside the file"));
        }

        let as_stored = chunk.clone().into_builder().set_compression(Compression::UNCOMPRESSED).build()?;
        let open = |chunk| SerializedPageReader::new(file.clone(), chunk, rows, None);
        let is_zstandard = matches!(chunk.compression(), Compression::ZSTD(_));
        let inner = Box::new(open(if is_zstandard { &as_stored } else { chunk })?);
        let mut pages = Pages { inner, is_zstandard, first: None };

        let mut column = chunk.column_descr_ptr();
        let is_text =
            column.physical_type() == Type::BYTE_ARRAY && column.converted_type() != ConvertedType::DECIMAL;
        let mut dictionary = None;
        if is_text && keeps_to_dictionary(open(&as_stored)?)? {
            dictionary = Some(pages.swap_dictionary()?);
            column = Arc::new(of_places(&column)?);
        }
        Ok(Self { reader: get_column_reader(column, Box::new(pages)), dictionary })
    }
}

/// Whether a dictionary comes first, and all other pages refer to it. Writers give up one that grows too large.
fn keeps_to_dictionary(mut pages: impl PageReader) -> Result<bool> {
    if !pages.get_next_page()?.is_some_and(|page| page.is_dictionary_page()) {
        return Ok(false);
    }
    while let Some(page) = pages.get_next_page()? {
        if !matches!(page.encoding(), Encoding::RLE_DICTIONARY | Encoding::PLAIN_DICTIONARY) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// A column of integers that has its nulls where this one has.
fn of_places(column: &ColumnDescriptor) -> Result<ColumnDescriptor> {
    let integers = Arc::new(types::Type::primitive_type_builder(column.name(), Type::INT32).build()?);
    Ok(ColumnDescriptor::new(integers, column.max_def_level(), column.max_rep_level(), column.path().clone()))
}

struct Pages {
    inner: Box<dyn PageReader>,
    is_zstandard: bool,
    /// A page to give before all others.
    first: Option<Page>,
}

impl Pages {
    /// Takes the texts of the first page, each of which follows its length in four bytes.
    fn swap_dictionary(&mut self) -> Result<Vec<Bytes>> {
        let Some(Page::DictionaryPage { buf: mut rest, num_values, encoding, is_sorted }) =
            self.get_next_page()?
        else {
            return Err(fault("a dictionary is missing"));
        };

        let mut texts = Vec::new();
        for _ in 0..num_values {
            let length = rest.first_chunk().map(|&length| u32::from_le_bytes(length) as usize);
            let length = length.filter(|&length| length <= rest.len() - 4);
            let length = length.ok_or_else(|| fault("a dictionary is cut short"))?;
            texts.push(rest.split_to(4 + length).split_off(4));
        }

        let buf = (0..num_values).flat_map(u32::to_le_bytes).collect();
        self.first = Some(Page::DictionaryPage { buf, num_values, encoding, is_sorted });
        Ok(texts)
    }
}

/// Unpacks all but the first `plain` bytes.
fn unpack(page: &mut Bytes, plain: usize) -> Result<()> {
    let (levels, packed) = page.split_at_checked(plain).ok_or_else(|| fault("a page is cut short"))?;
    if packed.is_empty() {
        return Ok(());
    }

    let mut unpacked = levels.to_vec();
    match zrip::DecompressContext::new().decompress_into_with_limit(packed, &mut unpacked, LARGEST_PAGE) {
        Ok(_) => *page = unpacked.into(),
        Err(DecompressError::OutputTooSmall) => {
            return Err(fault(format!("a page passes the limit of {} MiB", LARGEST_PAGE >> 20)));
        }
        Err(error) => return Err(fault(error)),
    }
    Ok(())
}

impl PageReader for Pages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        if self.first.is_some() {
            return Ok(self.first.take());
        }

        let mut page = self.inner.get_next_page()?;
        match &mut page {
            _ if !self.is_zstandard => {}
            Some(Page::DataPage { buf, .. } | Page::DictionaryPage { buf, .. }) => unpack(buf, 0)?,
            Some(Page::DataPageV2 {
                buf,
                def_levels_byte_len,
                rep_levels_byte_len,
                is_compressed: true,
                ..
            }) => {
                unpack(buf, *def_levels_byte_len as usize + *rep_levels_byte_len as usize)?;
            }
            _ => {}
        }
        Ok(page)
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.inner.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.inner.skip_next_page()
    }
}

impl Iterator for Pages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}
