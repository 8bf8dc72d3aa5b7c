//! The pages of a Parquet column. Those in Zstandard are unpacked here, since the `parquet` crate needs C for it.

use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use parquet::basic::Compression;
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::ChunkReader;
use parquet::file::serialized_reader::SerializedPageReader;
use ruzstd::decoding::StreamingDecoder;

/// Writers make pages of about one MiB, and some one for a whole column of a million rows.
const LARGEST_PAGE: u64 = 256 << 20;

pub(super) fn pages<R: ChunkReader + 'static>(
    file: Arc<R>,
    chunk: &ColumnChunkMetaData,
    rows: usize,
) -> Result<Box<dyn PageReader>> {
    let offsets =
        [chunk.dictionary_page_offset().unwrap_or(0), chunk.data_page_offset(), chunk.compressed_size()];
    if offsets.iter().any(|&bytes| u64::try_from(bytes).is_ok_and(|bytes| bytes > file.len()) || bytes < 0) {
        return Err(ParquetError::General("a column lies outside the file".into()));
    } else if !matches!(chunk.compression(), Compression::ZSTD(_)) {
        return Ok(Box::new(SerializedPageReader::new(file, chunk, rows, None)?));
    }
    let packed = chunk.clone().into_builder().set_compression(Compression::UNCOMPRESSED).build()?;
    Ok(Box::new(Zstandard(Box::new(SerializedPageReader::new(file, &packed, rows, None)?))))
}

struct Zstandard(Box<dyn PageReader>);

/// Unpacks all but the first `plain` bytes.
fn unpack(page: &mut Bytes, plain: usize) -> Result<()> {
    let (levels, mut packed) =
        page.split_at_checked(plain).ok_or_else(|| ParquetError::General("a page is cut short".into()))?;
    let mut unpacked = levels.to_vec();
    while !packed.is_empty() {
        let frame =
            StreamingDecoder::new(&mut packed).map_err(|error| ParquetError::General(error.to_string()))?;
        frame.take(LARGEST_PAGE).read_to_end(&mut unpacked)?;
        if unpacked.len() as u64 >= LARGEST_PAGE {
            return Err(ParquetError::General(format!(
                "a page passes the limit of {} MiB",
                LARGEST_PAGE >> 20
            )));
        }
    }
    *page = unpacked.into();
    Ok(())
}

impl PageReader for Zstandard {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        let mut page = self.0.get_next_page()?;
        match &mut page {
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
        self.0.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.0.skip_next_page()
    }
}

impl Iterator for Zstandard {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}
