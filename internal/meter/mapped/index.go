package mapped

import (
	"hash/maphash"
	"unsafe"
)

var seed = maphash.MakeSeed()

func hashOf(key string) uint32 { return uint32(maphash.String(seed, key)) }

// An index finds cells by the hash of their keys, with linear probing. It holds no
// pointer and no key, and takes less than half of what a map would.
type index struct {
	slots []slot
	count int
}

// A slot is empty if its ref is 0.
type slot struct {
	hash uint32
	ref  ref
}

func (x *index) home(hash uint32) int { return int(hash) & (len(x.slots) - 1) }
func (x *index) next(i int) int       { return (i + 1) & (len(x.slots) - 1) }

// bytes goes by the slots in use, so that it falls when keys leave. On average as many are empty.
func (x *index) bytes() int { return 2 * x.count * int(unsafe.Sizeof(slot{})) }

func (x *index) insert(hash uint32, r ref) {
	if 5*x.count >= 4*len(x.slots) {
		old := x.slots
		x.slots, x.count = make([]slot, max(2*len(old), 8)), 0
		for _, s := range old {
			if s.ref != 0 {
				x.insert(s.hash, s.ref)
			}
		}
	}
	i := x.home(hash)
	for x.slots[i].ref != 0 {
		i = x.next(i)
	}
	x.slots[i] = slot{hash, r}
	x.count++
}

func (x *index) replace(i int, r ref) { x.slots[i].ref = r }

// remove closes the gap with the later slots that belong before it.
func (x *index) remove(gap int) {
	mask := len(x.slots) - 1
	for i := x.next(gap); x.slots[i].ref != 0; i = x.next(i) {
		if (i-x.home(x.slots[i].hash))&mask >= (i-gap)&mask {
			x.slots[gap] = x.slots[i]
			gap = i
		}
	}
	x.slots[gap] = slot{}
	x.count--
}
