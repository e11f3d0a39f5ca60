package speed

import (
	"io"
	"net/http"
	"os/exec"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// BenchmarkUpgrade upgrades a gateway under 32 clients, and reports the longest wait of a request in each upgrade.
func BenchmarkUpgrade(b *testing.B) {
	gateway, key := startCaddy(b, startNginx(b), "", licensed(keysatBlock)), issue()
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 32}}
	var served atomic.Int64
	var waits []time.Duration
	for b.Loop() {
		var done atomic.Bool
		var clients sync.WaitGroup
		longest := make([]time.Duration, 32)
		for i := range longest {
			clients.Go(func() {
				for !done.Load() {
					r, began := must(http.NewRequest(http.MethodPost, "http://"+gateway.address, nil)), time.Now()
					r.Header.Set("Authorization", "Bearer "+key)
					resp, err := client.Do(r)
					if err != nil || resp.StatusCode != http.StatusOK {
						b.Errorf("a request has failed: %v %v", resp, err)
						return
					}
					_, _ = io.Copy(io.Discard, resp.Body) // so that the connection is kept
					resp.Body.Close()
					longest[i] = max(longest[i], time.Since(began))
					served.Add(1)
				}
			})
		}
		out, err := exec.Command(tollgate(), "license", "upgrade", "--force", "--address", gateway.admin).CombinedOutput()
		done.Store(true)
		clients.Wait()
		if err != nil {
			b.Fatalf("%v: %s", err, out)
		}
		waits = append(waits, slices.Max(longest))
	}
	slices.Sort(waits)
	b.ReportMetric(float64(waits[len(waits)/2].Milliseconds()), "median-ms")
	b.ReportMetric(float64(waits[len(waits)-1].Milliseconds()), "worst-ms")
	b.ReportMetric(float64(served.Load()), "requests")
}
