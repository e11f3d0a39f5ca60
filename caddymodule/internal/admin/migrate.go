package admin

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"

	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
)

// MigratePath takes a [Destination], and gives the migrate package's Report.
const MigratePath = "/license/migrate"

// A Destination is the Redis to move into. The zero value is the configured one.
type Destination struct {
	Redis  string `json:"redis,omitempty"`
	Prefix string `json:"prefix,omitempty"`
}

var prefixShape = regexp.MustCompile(`^([A-Za-z0-9][A-Za-z0-9_.-]{0,63})?$`)

// Config returns nil for the configured Redis.
func (d Destination) Config() (*redis.Config, error) {
	switch {
	case d == Destination{}:
		return nil, nil
	case d.Redis == "":
		return nil, errors.New("prefix: it needs redis, since the configured Redis has its own")
	case !prefixShape.MatchString(d.Prefix):
		return nil, errors.New("prefix: a name has up to 64 letters, digits, dots, hyphens and underscores")
	}
	address, err := redis.ParseAddress(d.Redis)
	if err != nil {
		return nil, fmt.Errorf("redis: %w", err)
	}
	return &redis.Config{Address: address, Prefix: d.Prefix}, nil
}

func (g Gateway) migrate(w http.ResponseWriter, r *http.Request) error {
	destination, err := readJSON[Destination](w, r, `{} or {"redis":"<url>"}`)
	if err != nil {
		return err
	}
	to, err := destination.Config()
	if err != nil {
		return refuse(http.StatusBadRequest, err)
	}
	report, err := g.handle.Migrate(r.Context(), to, g.SecretInConfig)
	if errors.Is(err, state.ErrNoRedis) {
		return refuse(http.StatusConflict, err)
	} else if err != nil {
		return refuse(http.StatusServiceUnavailable, err)
	}
	return writeJSON(w, report)
}
