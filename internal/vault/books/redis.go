package books

import (
	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
)

// peers implements [meter.Fleet]. Money is never spent uncounted.
type peers struct{ *redis.Node }

func (peers) AllowOnError() bool { return false }

// member implements [redis.Member]. Vaults share no records and no revocations.
type member struct{ books *Books }

func (member) Secret() []byte                      { return nil }
func (member) FollowsRecords() bool                { return false }
func (member) Revocations() []revocation.Entry     { return nil }
func (member) MergeRevocations([]revocation.Entry) {}
func (m member) OnRecall(key ledger.Key)           { m.books.meter.Recall(key) }
func (m member) OnDataLoss()                       { m.books.meter.Rewrite() }
func (m member) Log() *zap.Logger                  { return m.books.config.Log }

func (m member) Generation(database string) string {
	generation, _ := m.books.db.Setting(bolt.GenerationSetting(database)) // without it, only a loss during a stop goes unsaid
	return generation
}

func (m member) SaveGeneration(database, generation string) {
	_, _ = m.books.db.SwapSetting(bolt.GenerationSetting(database), generation) // as in Generation
}
