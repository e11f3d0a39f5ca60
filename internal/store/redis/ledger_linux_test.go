package redis

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

// BenchmarkUpdate writes the rows of 100,000 licenses in turn, 1,000 at a time.
// Its figures are for one row.
func BenchmarkUpdate(b *testing.B) {
	const licenses, batch, rowSize = 100_000, 1000, 96
	server := redistest.Start(b)
	c, changes := dial(b, configFor(b, server.URL)), appending(licenses)
	for i, change := range changes {
		change.Key.License = fmt.Sprintf("%036d", i)
		row := make([]byte, rowSize)
		change.Apply = func([]byte) ([]byte, []ledger.Past, error) {
			binary.LittleEndian.PutUint64(row, rand.Uint64())
			return row, nil, nil
		}
	}
	update := func(rows int) {
		for done := 0; done < rows; done += batch {
			some := changes[done%licenses:][:min(batch, rows-done)]
			c.Update(b.Context(), some)
			check(b, some[0].Err)
		}
	}
	update(licenses)
	redisBefore, clientBefore := server.CPU(), ownCPU(b)
	b.ReportAllocs()
	b.ResetTimer()
	update(b.N)
	b.ReportMetric(float64(server.CPU()-redisBefore)/float64(b.N), "redis-ns/op")
	b.ReportMetric(float64(ownCPU(b)-clientBefore)/float64(b.N), "client-ns/op")
}

func ownCPU(b *testing.B) time.Duration {
	var usage syscall.Rusage
	check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
