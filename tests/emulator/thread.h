// What a translated kernel sees: its own registers, and the memory and the lanes that it shares.
// It includes nothing, which halves the time to compile a kernel.
typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;
typedef float f32;
typedef double f64;

// Why a thread has stopped: it has ended, or it waits for its block or for its warp.
enum State { DONE, BLOCK, WARP };

struct Thread {
  int id, block, blocks;
  int resume;      // Where it goes on.
  int warp_syncs;  // The barriers of its warp that it has passed.
  int turn;        // Which half of `lanes` it wrote last.
  u64* registers;
  const u64* parameters;
  u64 (*lanes)[1024];  // What the threads of a block hand each other in a shuffle.
  u8 local[1024];
};

// Returns the place of an access, having checked it. `kind` is 'r', 'w', or 'a' for an atomic sum.
extern "C" void* touch(Thread&, bool is_shared, u64 address, int size, char kind, u64 value, int line);
extern "C" void fault(const char* what, int line, int other_line);

// A register holds the bits of a value of any type.
template <class T> union Register { u64 bits; T value; };
#define AS(T, x) (Register<T>{(u64)(x)}.value)
#define SET(target, T, x) { Register<T> made{0}; made.value = (x); target = made.bits; }
