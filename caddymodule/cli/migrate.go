package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"

	"github.com/caddyserver/caddy/v2"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/store/migrate"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

type migrateOptions struct {
	admin.Destination
	dataDir, secret string
	server          server
	format          table.Format
}

func migrateCommand() *cobra.Command {
	var o migrateOptions
	cmd := &cobra.Command{
		Use:   "migrate [--redis <url>] [--data-dir <dir> [--secret <placeholder>]]",
		Short: "Moves usage, revocations and customers from the embedded store into Redis",
		Long: `Adds a gateway's usage, past days included, and its revocations to Redis, and
prints what it moved. A run adds only what Redis does not have from this store,
so it is safe to repeat or to interrupt. The store keeps its data.

Licenses' records are sealed in Redis with the secret that the fleet shares. They
are copied if the gateway has the secret option, or if --secret gives that for a
stopped one. Otherwise they go to Redis when the node joins the fleet.

To switch a running gateway to Redis, on each node:

  1. Run migrate with --redis.
  2. Add the redis option to the configuration, and reload.
  3. Run migrate again, for what was used in between.`,
		Example: `  tollgate license migrate --redis '{env.REDIS_URL}'
  tollgate license migrate
  tollgate license migrate --data-dir /var/lib/tollgate --redis redis://redis.internal --secret '{env.LICENSE_SECRET}'`,
		Args: cmdline.MaxArgs(0),
		RunE: cmdline.NonEmpty(o.run, "redis", "prefix", "data-dir", "secret"),
	}
	flags := cmd.Flags()
	flags.StringVar(&o.Redis, "redis", "", "the `url` of the Redis, which may hold {env.NAME} or {file.PATH} (default: the gateway's)")
	flags.StringVar(&o.Prefix, "prefix", "", "with --redis, the `name` that the redis option's prefix has (default tollgate)")
	flags.StringVar(&o.dataDir, "data-dir", "", "the data `directory` of a gateway that is stopped")
	flags.StringVar(&o.secret, "secret", "", "with --data-dir, a `placeholder` for the fleet's secret: {env.NAME} or {file.PATH}")
	o.server.addTo(cmd)
	o.format.AddTo(cmd.Flags())
	return cmd
}

func (o *migrateOptions) run(cmd *cobra.Command, _ []string) (err error) {
	if o.Redis, err = expandFlag("redis", o.Redis); err != nil {
		return err
	}
	to, err := o.Config()
	if err != nil {
		return fmt.Errorf("--%w", err)
	}
	sealer, err := o.sealer()
	if err != nil {
		return err
	}
	var report migrate.Report
	switch {
	case o.dataDir == "":
		report, err = postJSON[migrate.Report](&o.server, admin.MigratePath, o.Destination)
	case cmd.Flag("address").Changed || cmd.Flag("config").Changed:
		err = errors.New("give --data-dir for a stopped gateway, or --address or --config for a running one, but not both")
	case to == nil:
		err = errors.New("--data-dir needs --redis")
	default:
		report, err = migrateStopped(cmd.Context(), o.dataDir, *to, sealer)
	}
	if err != nil {
		return err
	}
	if err := table.PrintOne(cmd.OutOrStdout(), o.format, migrationLayout, report); err != nil {
		return err
	}
	if n := report.RecordsLeft; n > 0 {
		cause := "the gateway has no `secret` option, and so no secret that a fleet would share"
		if o.dataDir != "" {
			cause = "no --secret was given"
		}
		cmdline.Note(cmd, "The records of %s were not copied, since %s. They go to Redis when a gateway with this data directory joins the fleet.", plural(n, "license"), cause)
	}
	if n := len(report.Damaged); n > 0 {
		return fmt.Errorf("all is moved but for %d damaged rows, in the store or in Redis: %s", n, listOrNone(report.Damaged[:min(n, 20)]))
	}
	if to != nil && o.dataDir == "" {
		cmdline.Note(cmd, "Once the gateway has been reloaded with this Redis, run migrate again for what it counts until then.")
	}
	return nil
}

// sealer returns nil without --secret.
func (o *migrateOptions) sealer() (*store.Sealer, error) {
	switch {
	case o.secret == "":
		return nil, nil
	case o.dataDir == "":
		return nil, errors.New("--secret needs --data-dir; a running gateway uses its `secret` option")
	case placeholder.FindString(o.secret) != o.secret:
		return nil, errors.New("--secret takes '{env.NAME}' or '{file.PATH}', and not the secret itself, which others could read in the process list")
	}
	secret, err := expandFlag("secret", o.secret)
	if err != nil {
		return nil, err
	}
	return store.NewSealer([]byte(secret), nil), nil
}

var placeholder = regexp.MustCompile(`\{(env|file)\.[^{}]+\}`)

// expandFlag fills in placeholders, which keep a password out of the process list.
func expandFlag(flag, text string) (string, error) {
	var err error
	text = placeholder.ReplaceAllStringFunc(text, func(name string) string {
		raw, _ := caddy.NewReplacer().GetString(name[1 : len(name)-1])
		value := textenc.Trim(textenc.Decode([]byte(raw)))
		if value == "" {
			err = fmt.Errorf("--%s: %s is empty or cannot be read", flag, name)
		}
		return value
	})
	return text, err
}

func migrateStopped(ctx context.Context, dir string, to redis.Config, sealer *store.Sealer) (migrate.Report, error) {
	if _, err := os.Stat(filepath.Join(dir, bolt.FileName)); err != nil { // Open would make one
		return migrate.Report{}, fmt.Errorf("--data-dir must be a gateway's data_dir: %w", err)
	}
	db, err := bolt.Open(dir)
	if errors.Is(err, bolt.ErrLocked) {
		return migrate.Report{}, fmt.Errorf("a gateway is running on %s; leave out --data-dir to work through its admin endpoint", dir)
	} else if err != nil {
		return migrate.Report{}, err
	}
	report, err := state.MigrateStopped(ctx, dir, db, to, sealer)
	return report, errors.Join(err, db.Close())
}

var migrationLayout = table.Layout[migrate.Report]{
	Header: []string{"rows_moved", "rows_unchanged", "units", "unaccounted", "revoked", "records", "records_left"},
	Cells: func(r migrate.Report) []string {
		return []string{
			strconv.Itoa(r.Moved), strconv.Itoa(r.Unchanged), numberCell(&r.Units), numberCell(&r.Unaccounted), strconv.Itoa(r.Revoked),
			strconv.Itoa(r.Records), strconv.Itoa(r.RecordsLeft),
		}
	},
}
