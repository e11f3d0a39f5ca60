// Package vault is the process that alone holds provider keys. It takes calls
// from the gateway on one socket and commands on another, adds a key to each
// call, and charges for the response. Start from [Open], or from [CallAdmin].
//
// Below it:
//   - llm parses the providers' APIs, and prices requests and responses.
//   - books keeps sponsors' funds and licenses' budgets.
//   - keyring holds the keys, and makes the calls that need them.
//   - scrub removes keys from whatever a provider sends back.
//   - anomaly detects a key's spikes in rate or cost.
//   - locked allocates memory that is never swapped.
package vault

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/user"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter/vaultapi"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
	"github.com/tollgate-gateway/tollgate/internal/vault/anomaly"
	"github.com/tollgate-gateway/tollgate/internal/vault/books"
	"github.com/tollgate-gateway/tollgate/internal/vault/keyring"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

// The names within a vault's directory.
const (
	ProxySocket = vaultapi.SocketName
	AdminSocket = "admin.sock"
	AuditFile   = "audit.log"
)

// Config configures a [Vault].
type Config struct {
	Dir    string
	Prices llm.Prices
	// PriceWarnings are as for [Vault.SetPriceWarnings].
	PriceWarnings []string
	// Redis is nil for the embedded store.
	Redis                    *redis.Config
	Rules                    anomaly.Rules
	ProbeEvery, ProbeTimeout time.Duration
	// Gateway may use the proxy socket, besides the vault's own user. It may be nil.
	Gateway *user.User
	Log     *zap.Logger
}

// A Vault holds its directory until it is closed.
type Vault struct {
	config        Config
	prices        atomic.Pointer[llm.Prices]
	priceWarnings atomic.Pointer[[]string]
	lock          *os.File
	auditLog      auditLog
	books         *books.Books
	ring          *keyring.Ring
	detector      *anomaly.Detector
	limiter       *licenseLimiter
	rules         ruleSet
	refusals      *refusalCounts

	// ctx cancels the calls that are still in flight when the vault stops.
	ctx    context.Context
	cancel context.CancelFunc
	calls  sync.WaitGroup
}

// Open locks the directory, and fails if another vault has it.
func Open(config Config) (_ *Vault, err error) {
	v := &Vault{config: config, detector: anomaly.New(config.Rules), limiter: newLicenseLimiter(), refusals: newRefusalCounts(config.Log)}
	v.ctx, v.cancel = context.WithCancel(context.Background())
	v.SetPrices(config.Prices)
	v.SetPriceWarnings(config.PriceWarnings)
	defer func() {
		if err != nil {
			err = errors.Join(err, v.Close())
		}
	}()
	if v.lock, err = lockDir(config.Dir); err != nil {
		return nil, err
	}
	v.auditLog.log = config.Log
	if v.auditLog.file, err = audit.Open(filepath.Join(config.Dir, AuditFile)); err != nil {
		return nil, err
	}
	if v.books, err = books.Open(books.Config{Dir: config.Dir, Redis: config.Redis, Audit: v.auditLog.file, Log: config.Log}); err != nil {
		return nil, err
	}
	if err = v.rules.load(v.books.Store()); err != nil {
		return nil, err
	}
	v.ring = keyring.New(keyring.Config{ProbeEvery: config.ProbeEvery, ProbeTimeout: config.ProbeTimeout, OnEvent: v.auditLog.record})
	return v, nil
}

// SetPrices applies to the calls that begin after it.
func (v *Vault) SetPrices(prices llm.Prices) { v.prices.Store(&prices) }

// SetPriceWarnings sets what reports of health say about the price file.
func (v *Vault) SetPriceWarnings(warnings []string) { v.priceWarnings.Store(&warnings) }

// shutdownTimeout is how long calls in flight get to finish. The rest are charged an estimate.
const shutdownTimeout = 10 * time.Second

// Serve answers on both sockets until ctx ends.
func (v *Vault) Serve(ctx context.Context) error {
	failed := make(chan error, 2)
	var servers []*http.Server
	defer func() {
		grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownTimeout)
		defer cancel()
		for _, server := range servers {
			if server.Shutdown(grace) != nil {
				v.cancel()
				_ = server.Close() // the listener is closed already
			}
		}
	}()
	for _, s := range []struct {
		name      string
		extraUser *user.User
		handler   http.Handler
	}{{ProxySocket, v.config.Gateway, http.HandlerFunc(v.serveCall)}, {AdminSocket, nil, v.adminRoutes()}} {
		l, err := v.listen(s.name, s.extraUser)
		if err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
		server := &http.Server{
			Handler: s.handler, ReadHeaderTimeout: 10 * time.Second, MaxHeaderBytes: 64 << 10, ErrorLog: zap.NewStdLog(v.config.Log),
		}
		servers = append(servers, server)
		go func() { failed <- server.Serve(l) }()
	}
	v.warnOfMissingKeys()
	v.config.Log.Info("the vault is serving", zap.String("proxy", filepath.Join(v.config.Dir, ProxySocket)))
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		return nil
	}
}

// Close settles what is in flight, wipes the keys and stores the books.
func (v *Vault) Close() (err error) {
	v.cancel()
	v.calls.Wait()
	if v.ring != nil {
		v.ring.Close()
	}
	if v.books != nil {
		err = v.books.Close()
	}
	if v.auditLog.file != nil {
		err = errors.Join(err, v.auditLog.file.Close())
	}
	if v.lock != nil {
		err = errors.Join(err, v.lock.Close())
	}
	return err
}
