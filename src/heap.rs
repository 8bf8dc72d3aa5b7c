//! A heap of huge pages.
//!
//! A solve lasts milliseconds, and with small pages a quarter of that goes on page faults. A retrieval gains less.

/// Makes `malloc` keep what is freed, and asks for huge pages behind the first 128 MiB of its heap.
/// Pages that are never touched cost nothing, and if the system declines, all goes on as before.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub fn use_huge_pages() {
    const RESERVED: usize = 128 << 20;
    const HUGE_PAGE: usize = 2 << 20;
    // SAFETY: no other thread exists yet, as `mallopt` requires. The block is freed and never read or written,
    // and `madvise` with this advice changes neither the contents nor the validity of any memory.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 32 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 * RESERVED as i32);
        libc::mallopt(libc::M_TOP_PAD, RESERVED as i32);
        let block = std::hint::black_box(libc::malloc(HUGE_PAGE));
        let first = block.map_addr(|address| address.next_multiple_of(HUGE_PAGE));
        libc::madvise(first, RESERVED - HUGE_PAGE, libc::MADV_HUGEPAGE);
        libc::free(block);
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn use_huge_pages() {}
