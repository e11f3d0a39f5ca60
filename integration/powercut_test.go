package integration

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/meter/mapped"
)

const runWasCut = "the last run was cut off"

func (g *gateway) countersPath() string { return filepath.Join(g.dataDir(), mapped.Prefix) }

// cutPower ends the gateway and its counters, and starts it again.
func (g *gateway) cutPower() {
	g.t.Helper()
	g.kill()
	check(g.t, os.Remove(g.countersPath()))
	g.run()
}

// zeroSectors wipes each sector of the counters that has text, in place.
func (g *gateway) zeroSectors(text string) {
	g.t.Helper()
	const sectorSize = 512
	data := must(os.ReadFile(g.countersPath()))
	sectors := slices.Collect(slices.Chunk(data, sectorSize))
	for at := bytes.Index(data, []byte(text)); at >= 0; at = bytes.Index(data, []byte(text)) {
		clear(sectors[at/sectorSize])
	}
	check(g.t, os.WriteFile(g.countersPath(), data, 0o600))
}

func TestPowerCut(t *testing.T) {
	t.Parallel()
	const quota, mostLost = 2000, 2000 / 200
	// Each leaves the gateway killed. older is its counters from before the latest write to the store.
	for name, cut := range map[string]func(g *gateway, lic license, older []byte){
		"no file": func(g *gateway, _ license, _ []byte) {
			g.kill()
			check(g.t, os.Remove(g.countersPath()))
		},
		"the header zeroed": func(g *gateway, _ license, _ []byte) {
			g.kill()
			g.zeroSectors("TGCOUNT")
		},
		"a sector zeroed": func(g *gateway, lic license, _ []byte) {
			g.kill()
			g.zeroSectors(lic.id)
		},
		"an older copy": func(g *gateway, _ license, older []byte) {
			g.kill()
			check(g.t, os.WriteFile(g.countersPath(), older, 0o600))
		},
		"cut short while in use": func(g *gateway, lic license, _ []byte) {
			check(g.t, os.Truncate(g.countersPath(), 0))
			for range 3 * mostLost {
				if r := g.get("/large", lic.key); r.status != 200 {
					r.denied(503, "VALIDATION_ERROR")
				}
			}
			nodes{g}.comeToSay("the file of counters has been given up")
			equal(g.t, "running", g.running(), true)
			g.kill()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, lic := start(t, setup{site: twoQuotas(1_000_000, quota)}), issue()
			g.allows(1, "/large", lic.key).passes()
			older := must(os.ReadFile(g.countersPath()))
			g.allows(19, "/large", lic.key).passes()
			stored := g.billed(lic.id).Used
			equal(t, "stored", stored, 22)
			g.allows(2, "/large", lic.key).passes()
			cut(g, lic, older)
			g.run()
			equal(t, "warnings", g.log.count(runWasCut), 1)

			q, served := g.limit(lic.key, "quota"), g.upstream.calls.Load()
			lost := q.Used + q.Held - served
			if q.Used < stored || q.Used > served || lost < 0 || lost > mostLost {
				t.Errorf("got %+v, with %d stored and %d served", q, stored, served)
			}
			equal(t, "unaccounted", *g.billed(lic.id).Unaccounted, q.Held)
			left := int(quota - served - lost)
			g.allows(left/100, "/dear", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
			g.allows(left%100, "/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
		})
	}
}

func TestAfterACleanStopTheCountersAreNotNeeded(t *testing.T) {
	t.Parallel()
	g, key := start(t, setup{license: metered + "quota 100_000 total"}), issue().key
	g.spend(7, key)
	g.terminate()
	check(t, os.Remove(g.countersPath()))
	g.run()
	g.hasUsed(key, 7)
	equal(t, "warnings", g.log.count(runWasCut), 0)
}

func TestABackupHoldsNothingBesideLaterCounters(t *testing.T) {
	t.Parallel()
	g, key := start(t, setup{license: metered + "quota 100_000 total"}), issue().key
	g.spend(7, key)
	g.hold(key)
	g.cli(g.manage("backup", "copy.db")...)
	g.spend(5, key)
	g.kill()
	check(t, os.Rename(filepath.Join(g.dir, "copy.db"), g.storePath()))
	g.run()
	g.hasUsed(key, 7)
	equal(t, "warnings", g.log.count(runWasCut), 0)
}
