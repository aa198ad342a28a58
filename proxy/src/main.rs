use slotwise_common::allocator::CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

fn main() -> std::process::ExitCode {
    slotwise_proxy::main("slotwise-proxy", std::env::args_os().skip(1).collect())
}
