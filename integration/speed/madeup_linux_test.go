package speed

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// BenchmarkMadeUpKeys sends ten new made-up keys for each customer's request:
// half are LIC1 keys with a wrong signature, and half only Keygen could judge.
func BenchmarkMadeUpKeys(b *testing.B) {
	const waves, capCalls, capWindow = 12, 60, 30 * time.Second
	customersPerWave := int64(*licenses / 10)
	kg := keygentest.NewServer(b)
	gateway := startCaddy(b, startNginx(b), "", licensed(keysatBlock+"\n"+keygenBlock(kg)))
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: connections}}
	began := time.Now()
	var customers []string
	for range 5 {
		known := keygenKey(kg)
		gateway.status(client, known)
		customers = append(customers, known, issue())
	}
	genuine := issue()
	var denied, admitted atomic.Int64
	fmt.Printf("\nlive memory in MiB, before and after each %d made-up keys: %.1f", 10*customersPerWave, gateway.liveMemory())
	for range waves {
		var wg sync.WaitGroup
		var sent atomic.Int64
		for range connections {
			wg.Go(func() {
				for n := sent.Add(1); n <= customersPerWave; n = sent.Add(1) {
					for range 5 {
						for _, key := range []string{rand.Text(), genuine[:40] + rand.Text()[:16] + genuine[56:]} {
							if gateway.status(client, key) == http.StatusOK {
								admitted.Add(1)
							}
						}
					}
					if gateway.status(client, customers[int(n)%len(customers)]) != http.StatusOK {
						denied.Add(1)
					}
				}
			})
		}
		wg.Wait()
		fmt.Printf(", %.1f", gateway.liveMemory())
	}
	took := time.Since(began)
	calls, allowed := kg.Calls().Total, capCalls*int(took/capWindow+1)
	fmt.Printf("\n%d of %d customers' requests denied; %d calls to Keygen in %.0f s, where the cap allows %d\n", denied.Load(), waves*customersPerWave, calls, took.Seconds(), allowed)
	if denied.Load() > 0 || admitted.Load() > 0 || calls > allowed {
		b.Errorf("a customer was denied, the cap was passed, or one of the made-up keys got in (%d did)", admitted.Load())
	}
	b.ReportMetric(0, "ns/op")
}
