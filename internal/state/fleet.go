package state

import (
	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
)

// RevocationsUnknown returns why no license may pass: under `on_error deny`, this
// node has never read its fleet's revocations. It is for use after [Hub.Enter].
func (h *Hub) RevocationsUnknown() error {
	if s := h.shared.Load(); s != nil && !s.AllowOnError() {
		return s.Unread()
	}
	return nil
}

// member implements [redis.Member].
type member struct {
	hub    *Hub
	shared *shared
}

func (m member) Secret() []byte                  { return m.hub.Secret() }
func (m member) Revocations() []revocation.Entry { return m.hub.Revoked.All() }
func (m member) OnRecall(key ledger.Key)         { m.shared.meter.Recall(key) }
func (m member) OnDataLoss()                     { m.shared.meter.Rewrite() }
func (m member) Log() *zap.Logger                { return m.hub.log.Load() }

func (m member) Learn(entries []revocation.Entry) {
	_, _ = m.hub.Revoked.Learn(entries) // a chore stores them later, and reports
}

func (m member) Generation(database string) string {
	generation, _ := m.hub.db.Setting(bolt.GenerationSetting(database)) // without it, the node starts as a new one
	return generation
}

// Remember does nothing unless the revocations are stored, since the next start relies on them.
func (m member) Remember(database, generation string) {
	if _, err := m.hub.Revoked.Merge(); err == nil {
		_, _ = m.hub.db.Swap(bolt.GenerationSetting(database), generation) // as in Generation
	}
}
