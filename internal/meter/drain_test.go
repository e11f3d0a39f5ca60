package meter

import (
	"testing"
	"testing/synctest"

	"github.com/tollgate-gateway/tollgate/policy"
)

func TestAPowerCutAfterADrainCostsNothing(t *testing.T) {
	for _, shared := range []bool{false, true} {
		story(t, shared, someday, func(t *testing.T, w *world) {
			limits, node := quota(10_000, policy.Month), w.start()
			node.use(limits, 30)
			expect(t, "draining", node.Drain(), nil)
			expect(t, "served meanwhile", node.use(limits, 5), 5)
			synctest.Wait()
			expect(t, "unsaved", len(node.Unsaved()), 0)
			node.cutPower()
			expect(t, "left", w.start().use(limits, 10_000), 10_000-35)
		})
	}
}

func TestUnsavedIsWhatNoStoreHasTaken(t *testing.T) {
	story(t, false, someday, func(t *testing.T, w *world) {
		node := w.start()
		node.use(nil, 3)
		expect(t, "flushing", node.Flush(nil), nil)
		node.fault.Store(int32(refusing))
		node.use(nil, 8)
		expect(t, "draining", node.Drain(), errBroken)
		expect(t, "unsaved", node.Unsaved()[testKey], 8)
		node.fault.Store(int32(healthy))
		expect(t, "draining again", node.Drain(), nil)
		expect(t, "unsaved at last", len(node.Unsaved()), 0)
	})
}
