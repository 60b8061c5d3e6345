// Runs the threads of a launch, and reports races, stray addresses and divergent barriers.
#include <algorithm>
#include <cstring>
#include <string>
#include <unordered_map>
#include <unordered_set>
#include <vector>

#include "thread.h"

struct Access {
  int block = -1, epoch, thread, warp_syncs, line;
};

// The last write to an address, the first read since the last barrier, and the latest read.
struct Cell {
  Access write, reads[2];
  bool is_atomic;
};

static struct {
  const u64* ranges;  // The start and the end of each tensor.
  int range_count;
  int epoch;  // Counts the barriers of whole blocks.
  std::vector<u8> shared;
  std::unordered_map<u64, Cell> cells;
  std::unordered_set<u64> counted;  // The accesses of this epoch, which a cache would merge.
  u64 traffic;
  void (*report)(const char*, int, int);
} machine;

extern "C" void fault(const char* what, int line, int other_line) {
  machine.report(what, line, other_line);
}

// Reports a race unless a barrier, or being the same thread, orders the two accesses.
static void check_order(const Access& earlier, const Access& now, bool is_shared, const char* what) {
  const char* where = nullptr;
  if (earlier.block < 0) return;
  if (earlier.block != now.block) {
    where = is_shared ? nullptr : " across blocks";
  } else if (earlier.epoch != now.epoch || earlier.thread == now.thread) {
    return;
  } else if (earlier.thread / 32 != now.thread / 32) {
    where = " across warps";
  } else if (earlier.warp_syncs == now.warp_syncs) {
    where = " within a warp";
  }
  if (where) fault((std::string(what) + where).c_str(), earlier.line, now.line);
}

static bool is_inside(bool is_shared, u64 address, int size) {
  if (is_shared) return address + size <= machine.shared.size();
  for (int k = 0; k < machine.range_count; k++) {
    if (machine.ranges[2 * k] <= address && address + size <= machine.ranges[2 * k + 1]) return true;
  }
  return false;
}

extern "C" void* touch(Thread& t, bool is_shared, u64 address, int size, char kind, u64 value, int line) {
  static u64 nowhere;
  if (!is_inside(is_shared, address, size) || address % size) {
    fault("out of bounds or misaligned", line, line);
    return &nowhere;
  }
  void* place = is_shared ? &machine.shared[address] : (void*)address;
  if (!is_shared && machine.counted.insert(2 * address + (kind != 'r')).second) machine.traffic += size;
  Cell& cell = machine.cells[address];
  Access now{t.block, machine.epoch, t.id, t.warp_syncs, line};
  if (kind == 'r') {
    check_order(cell.write, now, is_shared, "read after write");
    cell.reads[cell.reads[0].block == now.block && cell.reads[0].epoch == now.epoch] = now;
    return place;
  }
  // A write of what is there already changes nothing, in whatever order it comes.
  bool is_repeat = kind == 'w' && !memcmp(place, &value, size);
  if (is_repeat && !is_shared && cell.write.block >= 0) return place;
  if (!is_repeat && !(kind == 'a' && cell.is_atomic)) {
    check_order(cell.write, now, is_shared, "write after write");
  }
  for (const Access& read : cell.reads) {
    if (!is_repeat) check_order(read, now, is_shared, "write after read");
  }
  cell.write = now;
  cell.is_atomic = kind == 'a';
  return place;
}

// Runs a warp until it ends or waits for its block.
static void run_warp(State (*step)(Thread&), Thread* warp, bool is_reversed) {
  State state;
  auto is_level = [&](const Thread& t) { return t.resume == warp->resume; };
  do {
    for (int i = 0; i < 32; i++) state = step(warp[is_reversed ? 31 - i : i]);
  } while (state == WARP && std::all_of(warp, warp + 32, is_level));
}

// Returns the bytes that the launch moved. `is_reversed` turns the order of blocks, warps and lanes.
extern "C" u64 run(State (*step)(Thread&), int registers, int blocks, int threads, int shared,
                   bool is_reversed, const u64* parameters, const u64* ranges, int range_count,
                   void (*report)(const char*, int, int)) {
  static u64 lanes[2][1024];
  machine = {ranges, range_count};
  machine.report = report;
  std::vector<Thread> all(threads);
  for (int b = 0; b < blocks; b++) {
    // All ones are NaN, so that a value which was never set shows in the result.
    machine.shared.assign(shared, 0xff);
    std::vector<u64> file((size_t)registers * threads, ~0ull);
    int block = is_reversed ? blocks - 1 - b : b;
    for (int i = 0; i < threads; i++) {
      all[i] = {i, block, blocks, 0, 0, 0, &file[(size_t)i * registers], parameters, lanes};
    }
    while (all[0].resume >= 0) {
      for (int w = 0; w < threads; w += 32) {
        run_warp(step, &all[is_reversed ? threads - 32 - w : w], is_reversed);
      }
      for (const Thread& t : all) {
        if (t.resume == all[0].resume) continue;
        fault("threads wait at different barriers", 0, 0);
        return machine.traffic;
      }
      machine.epoch++;
      if (!machine.counted.empty()) machine.counted = {};
    }
  }
  return machine.traffic;
}
