package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"os/user"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/tollgate-gateway/tollgate/internal/store/redis"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/smallfile"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/internal/vault"
	"github.com/tollgate-gateway/tollgate/internal/vault/anomaly"
	"github.com/tollgate-gateway/tollgate/internal/vault/keyring"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

type serveFlags struct {
	vault.Config
	prices, redis, gatewayUser, spikeFloor string
	keyFiles                               []string
	allowUnhardened                        bool
}

func serveCommand(o *options) *cobra.Command {
	f := serveFlags{Config: vault.Config{Rules: anomaly.DefaultRules()}}
	cmd := &cobra.Command{
		Use: "serve --dir <dir> --prices <file>", Args: cmdline.RangeArgs(0, 0),
		Short:   "Serves the gateway on <dir>/proxy.sock, and commands on <dir>/admin.sock",
		Example: "  tollgate-vault serve --dir vault --prices prices.json --key-file sponsor=acme,provider=openai,file=openai.key",
		RunE: func(cmd *cobra.Command, _ []string) error {
			f.Dir = o.dir
			return f.serve(cmd.Context())
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.prices, "prices", "", "the price `file`; SIGHUP reads it again")
	flags.StringArrayVar(&f.keyFiles, "key-file", nil, "a key to load at start, as `sponsor=NAME,provider=P,file=F[,base-url=U]`; a new name makes a sponsor; repeatable")
	flags.StringVar(&f.redis, "redis", "", "count spend in the Redis at this `URL`; give one with a password in TOLLGATE_VAULT_REDIS instead")
	flags.StringVar(&f.gatewayUser, "gateway-user", "", "another `user` who may use the proxy socket")
	flags.BoolVar(&f.allowUnhardened, "allow-unhardened", false, "run although keys cannot be fully protected in memory")
	flags.DurationVar(&f.ProbeEvery, "probe-every", keyring.DefaultProbeEvery, "the time between probes of a key")
	flags.DurationVar(&f.ProbeTimeout, "probe-timeout", keyring.DefaultProbeTimeout, "the time for each of a probe's three tries, at most 30s")
	flags.IntVar(&f.Rules.RequestsPerMinute, "max-requests-per-minute", f.Rules.RequestsPerMinute, "the calls a minute that the licenses on one key share; 0 for no limit")
	flags.Float64Var(&f.Rules.SpikeFactor, "spike-factor", f.Rules.SpikeFactor, "pause the license that makes a key's minute cost this many times its average; 0 for never")
	flags.StringVar(&f.spikeFloor, "spike-floor", f.Rules.SpikeFloor.String(), "a minute that costs fewer `dollars` is no spike")
	flags.BoolVar(&f.Rules.UnknownKey, "alert-unknown-key", f.Rules.UnknownKey, "alert when a command names a key id that the vault does not hold")
	flags.BoolVar(&f.Rules.AfterExhaustion, "alert-after-exhaustion", f.Rules.AfterExhaustion, "alert on a request that a spent budget rejects")
	return cmd
}

func (f *serveFlags) read() (err error) {
	if f.prices == "" {
		return errors.New("--prices is required: a JSON file of each model's dollars per million tokens")
	}
	if f.Prices, f.PriceWarnings, err = f.readPrices(); err != nil {
		return err
	}
	if f.Rules.SpikeFloor, err = usd.Parse(f.spikeFloor); err != nil {
		return fmt.Errorf("--spike-floor: %w", err)
	}
	if f.Rules.RequestsPerMinute < 0 || f.Rules.SpikeFactor != 0 && !(f.Rules.SpikeFactor > 1) || f.ProbeEvery <= 0 {
		return errors.New("--max-requests-per-minute cannot be negative, --spike-factor is 0 or above 1, and --probe-every is above zero")
	}
	if f.ProbeTimeout <= 0 || f.ProbeTimeout > 30*time.Second { // three tries must end before a command gives up
		return errors.New("--probe-timeout is above zero and at most 30s")
	}
	f.redis = cmp.Or(f.redis, os.Getenv("TOLLGATE_VAULT_REDIS"))
	if f.redis != "" {
		f.Redis = new(redis.Config)
		if f.Redis.Address, err = redis.ParseAddress(f.redis); err != nil {
			return fmt.Errorf("--redis: %w", err)
		}
	}
	if f.gatewayUser != "" {
		f.Gateway, err = user.Lookup(f.gatewayUser)
	}
	return err
}

func (f *serveFlags) readPrices() (prices llm.Prices, warnings []string, err error) {
	raw, err := smallfile.Read(f.prices, 8<<20)
	if err != nil {
		return nil, nil, err
	}
	prices, remarks, err := llm.ParsePrices(raw)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", f.prices, err)
	}
	for _, warning := range remarks.Warnings {
		f.Log.Warn(warning, zap.String("file", f.prices))
	}
	if remarks.LeftOut != "" {
		f.Log.Info(remarks.LeftOut, zap.String("file", f.prices))
	}
	return prices, remarks.Warnings, nil
}

func (f *serveFlags) serve(ctx context.Context) (err error) {
	encoding := zap.NewProductionEncoderConfig()
	encoding.EncodeTime = zapcore.RFC3339TimeEncoder
	f.Log = zap.New(zapcore.NewCore(zapcore.NewJSONEncoder(encoding), zapcore.Lock(os.Stderr), zap.InfoLevel))
	if err := f.read(); err != nil {
		return err
	}
	missing := keyring.Harden()
	if !vault.ChecksPeers {
		missing = append(missing, "a check of who connects to the sockets")
	}
	switch {
	case len(missing) == 0:
	case f.allowUnhardened:
		f.Log.Warn("running without some protections", zap.Strings("missing", missing))
	default:
		return fmt.Errorf("keys cannot be protected here; missing: %s. Fix that, or accept it with --allow-unhardened", strings.Join(missing, "; "))
	}
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	v, err := vault.Open(f.Config)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, v.Close()) }()
	for i, spec := range f.keyFiles { // in order, since calls go to the oldest
		if err := loadKey(ctx, v, spec); err != nil {
			return fmt.Errorf("--key-file number %d: %w", i+1, err)
		}
	}
	v.ProbeKeys(ctx)
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	go f.rereadPrices(v, hangups)
	return v.Serve(ctx)
}

func (f *serveFlags) rereadPrices(v *vault.Vault, hangups <-chan os.Signal) {
	for range hangups {
		prices, warnings, err := f.readPrices()
		if err != nil {
			f.Log.Error("the old prices stay", zap.Error(err))
			v.SetPriceWarnings([]string{"the old prices stay, since the file cannot be read: " + err.Error()})
			continue
		}
		v.SetPrices(prices)
		v.SetPriceWarnings(warnings)
		f.Log.Info("the prices were read again")
	}
}

// loadKey quotes no part of spec, where a key may have been put by mistake.
func loadKey(ctx context.Context, v *vault.Vault, spec string) error {
	fields := map[string]string{"sponsor": "", "provider": "", "file": "", "base-url": ""}
	for pair := range strings.SplitSeq(spec, ",") {
		name, value, _ := strings.Cut(pair, "=")
		if old, known := fields[name]; !known || old != "" {
			return errors.New("want sponsor=NAME,provider=P,file=F and perhaps base-url=U")
		}
		fields[name] = value
		if name == "base-url" && value == "" {
			return errEmptyBaseURL
		}
	}
	provider, providerErr := llm.ParseProvider(fields["provider"])
	path := fields["file"]
	if credentials := os.Getenv("CREDENTIALS_DIRECTORY"); credentials != "" && !filepath.IsAbs(path) {
		path = filepath.Join(credentials, path)
	}
	file, err := os.Open(path)
	if err != nil {
		return fmt.Errorf("its file: %w", errors.Unwrap(err))
	}
	defer file.Close()
	if err := errors.Join(checkSponsor(fields["sponsor"]), providerErr); err != nil {
		return err
	}
	secret, err := vault.ReadKey(file)
	if err != nil {
		return err
	}
	return v.LoadKey(ctx, fields["sponsor"], provider, fields["base-url"], secret)
}
