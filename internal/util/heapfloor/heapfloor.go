// Package heapfloor keeps the garbage collector from running all the time. Go collects
// when the heap has doubled, which a small heap does within milliseconds. With the floor
// under it, the heap may grow by [Size] more before each collection. Start from [Keep].
package heapfloor

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// Size is the floor, in bytes.
const Size = 56 << 20

const (
	// minMemory is the least that a container or machine must have to spare the floor.
	minMemory = 512 << 20

	defaultPercent = 100
	// maxPercent gives the floor by itself, since Go's own of 4 MiB grows with the percentage.
	maxPercent = defaultPercent * Size / (4 << 20)
)

// Keep holds the floor for the life of the process, unless the operator has set
// GOGC or GOMEMLIMIT, or memory is short. A memory limit that is set later, as
// Caddy does, still comes first. Only a main function should call it.
func Keep() {
	if wanted(os.Getenv, memlimit.ApplyFallback(memlimit.FromCgroup, memlimit.FromSystem)) {
		afterEachCollection(adjust)
	}
}

func wanted(getenv func(string) string, memory memlimit.Provider) bool {
	if getenv("GOGC") != "" || getenv("GOMEMLIMIT") != "" {
		return false
	}
	size, err := memory()
	return err == nil && size >= minMemory
}

// afterEachCollection calls f now, and again whenever the collector has run.
func afterEachCollection(f func()) {
	f()
	// A pointer is never batched with other small objects, which could keep it alive.
	runtime.AddCleanup(new(*byte), afterEachCollection, f)
}

func adjust() {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}, {Name: "/gc/scan/globals:bytes"}}
	metrics.Read(samples)
	live := samples[0].Value.Uint64()
	roots := samples[1].Value.Uint64() + samples[2].Value.Uint64()
	debug.SetGCPercent(percent(live, roots))
}

// percent returns the GOGC that puts the next collection off by the floor. Go starts
// one when the heap has grown by that percentage of live and roots together.
func percent(live, roots uint64) int {
	return int(min(defaultPercent+100*Size/max(live+roots, 1), maxPercent))
}
