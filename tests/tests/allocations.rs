//! Forwarding GET and SET allocates nothing. The proxy runs inside this process, under a counting allocator.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use slotwise_tests::{Client, Cluster, Kind, Ports, wait_for, wait_until};

static WORKER_ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);

struct Counting;

/// The system's name for the thread can be read without allocating.
fn is_worker() -> bool {
    let mut name = [0u8; 16];
    unsafe extern "C" {
        fn pthread_self() -> usize;
        fn pthread_getname_np(thread: usize, name: *mut u8, len: usize) -> i32;
    }
    // SAFETY: the buffer has the length that is passed.
    unsafe { pthread_getname_np(pthread_self(), name.as_mut_ptr(), name.len()) };
    name.starts_with(b"worker-")
}

// SAFETY: every call goes to `System` unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        WORKER_ALLOCATIONS.fetch_add(is_worker().into(), Relaxed);
        // SAFETY: the caller upholds the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller upholds the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn forwarding_allocates_nothing_in_steady_state() {
    let (cluster, ports) = (Cluster::start(&[Kind::Slotwise; 3], ""), Ports::reserve());
    let flags = format!(
        "--port {} --seed {} --threads 1 --loglevel warning",
        ports.first,
        cluster.nodes[0].address()
    );
    std::thread::spawn(move || slotwise_proxy::main("proxy", flags.split(' ').map(Into::into).collect()));
    let mut client =
        Client::over(wait_for("the proxy", || std::net::TcpStream::connect(("127.0.0.1", ports.first)).ok()));
    let value = "v".repeat(64);
    let pipeline: String =
        (0..16).map(|number| format!("SET key:{number} {value}\nGET key:{number}\n")).collect();
    let mut allocations_in_a_run = || {
        let before = WORKER_ALLOCATIONS.load(Relaxed);
        for _ in 0..100 {
            assert_eq!(client.pipeline(&pipeline).items()[31], value);
            assert_eq!(client.call("GET key:1"), value);
        }
        WORKER_ALLOCATIONS.load(Relaxed) - before
    };
    assert!(allocations_in_a_run() > 0, "warming up has to be seen");
    wait_until("3,300 requests in a row without an allocation", || allocations_in_a_run() == 0);
}
