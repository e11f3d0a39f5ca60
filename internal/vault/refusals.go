package vault

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter/vaultapi"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

const (
	// maxRefusedItems bounds the counts, since customers choose the names. The rarest makes room.
	maxRefusedItems = 200
	// maxRefusalLines is how many lines a minute of the log they can fill.
	maxRefusalLines = 60
)

// refusalCounts tells the operator what clients send that the vault does not pass.
type refusalCounts struct {
	log *zap.Logger

	mu    sync.Mutex
	calls map[llm.Item]int64
	// logged has the items that the log has had since loggedSince.
	logged      map[llm.Item]bool
	loggedSince time.Time
}

func newRefusalCounts(log *zap.Logger) *refusalCounts {
	return &refusalCounts{log: log, calls: map[llm.Item]int64{}, logged: map[llm.Item]bool{}}
}

// count logs each item at most once a minute, with its count so far.
func (c *refusalCounts) count(refusal *llm.Refusal, license string, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if now.Sub(c.loggedSince) >= time.Minute {
		clear(c.logged)
		c.loggedSince = now
	}
	for _, item := range refusal.Items {
		if c.calls[item] == 0 && len(c.calls) == maxRefusedItems {
			delete(c.calls, slices.MinFunc(slices.Collect(maps.Keys(c.calls)), func(a, b llm.Item) int { return cmp.Compare(c.calls[a], c.calls[b]) }))
		}
		c.calls[item]++
		if !c.logged[item] && len(c.logged) < maxRefusalLines {
			c.logged[item] = true
			c.log.Warn("calls are refused for the "+item.String(), zap.Int64("count", c.calls[item]),
				zap.String("license_id", license), zap.String("reason", refusal.Message))
		}
	}
}

// forget drops the counts of an item that has got a rule, with any date.
func (c *refusalCounts) forget(ruled llm.Item) {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.calls, func(item llm.Item, _ int64) bool { return item == ruled || item.Undated() == ruled })
}

// list has the commonest first.
func (c *refusalCounts) list() []vaultapi.Refused {
	c.mu.Lock()
	defer c.mu.Unlock()
	all := []vaultapi.Refused{}
	for _, item := range slices.SortedFunc(maps.Keys(c.calls), compareItems) {
		all = append(all, vaultapi.Refused{Kind: string(item.Kind), Name: item.Name, Calls: c.calls[item]})
	}
	slices.SortStableFunc(all, func(a, b vaultapi.Refused) int { return cmp.Compare(b.Calls, a.Calls) })
	return all
}
