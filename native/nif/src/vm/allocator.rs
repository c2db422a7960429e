//! The BEAM's allocator, so that the engine shows in `erlang:memory/0`, behind a few free blocks
//! for each thread. The BEAM's takes some 400 instructions per block, and a transaction needs dozens.

use rustler::EnifAllocator;
use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::null_mut;

const STEP: usize = 16;
const LARGEST: usize = 512;
/// Of each size and alignment. That is 270 KB for a thread at the very most. A shelf would hide
/// the use of a freed block from valgrind.
const KEPT: usize = if cfg!(valgrind) { 0 } else { 16 };

/// A stack of free blocks, each of which starts with the address of the next.
struct Shelf {
    top: Cell<*mut u8>,
    count: Cell<usize>,
}

thread_local! {
    // With no destructor, this can be used at any point in a thread's life.
    static SHELVES: [Shelf; 2 * LARGEST / STEP] =
        const { [const { Shelf { top: Cell::new(null_mut()), count: Cell::new(0) } }; 2 * LARGEST / STEP] };
}

struct Shelved;

#[global_allocator]
static ALLOCATOR: Shelved = Shelved;

/// The shelf for a layout, and the layout of every block on it.
fn shelf_for(layout: Layout) -> Option<(usize, Layout)> {
    if layout.size() > LARGEST || layout.align() > STEP {
        return None;
    }
    let (steps, is_wide) = (layout.size().div_ceil(STEP).max(1), layout.align() == STEP);
    let block = Layout::from_size_align(steps * STEP, if is_wide { STEP } else { STEP / 2 }).ok()?;
    Some((2 * (steps - 1) + usize::from(is_wide), block))
}

// SAFETY: a block is at least as large and as aligned as was asked, and goes back to the BEAM with
// the layout that it was made with. It has room and alignment for an address, and only the
// thread that shelved it takes it again.
unsafe impl GlobalAlloc for Shelved {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some((index, block)) = shelf_for(layout) else { return unsafe { EnifAllocator.alloc(layout) } };
        SHELVES.with(|shelves| {
            let Shelf { top, count } = &shelves[index];
            if top.get().is_null() {
                return unsafe { EnifAllocator.alloc(block) };
            }
            count.set(count.get() - 1);
            top.replace(unsafe { top.get().cast::<*mut u8>().read() })
        })
    }

    unsafe fn dealloc(&self, free: *mut u8, layout: Layout) {
        let Some((index, block)) = shelf_for(layout) else { return unsafe { EnifAllocator.dealloc(free, layout) } };
        SHELVES.with(|shelves| {
            let Shelf { top, count } = &shelves[index];
            if count.get() == KEPT {
                return unsafe { EnifAllocator.dealloc(free, block) };
            }
            count.set(count.get() + 1);
            unsafe { free.cast::<*mut u8>().write(top.replace(free)) };
        })
    }
}
