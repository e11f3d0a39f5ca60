package cli

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/util/atomicfile"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

type backupOptions struct {
	server server
	out    string
}

func backupCommand() *cobra.Command {
	var o backupOptions
	cmd := &cobra.Command{
		Use:   "backup --out <file or dir>",
		Short: "Copies customers, usage and revocations from a running gateway",
		Long: `Takes a consistent copy of a running gateway's store, checks it, and prints the
paths that it wrote. It never replaces a file.

A directory (one that exists, or a name that ends in a slash) gets tollgate.db
and the gateway's file "secret", and can serve as a data_dir. Any other name gets
the store alone. Customers, usage and revocations need no secret; stored answers
from an issuer open only with the same one. Usage kept in Redis is not in the
copy, nor is the audit log: copy audit.log like any other log.

To restore, stop the gateway, put the copy in its data_dir as tollgate.db, with
secret beside it, and start the gateway.`,
		Example: `  tollgate license backup --out backups/2026-11-30/
  tollgate license backup tollgate-2026-11-30.db`,
		Args: cmdline.MaxArgs(1),
		RunE: o.run,
	}
	cmd.Flags().StringVar(&o.out, "out", "", "the `path` of a new file, or of a directory; also the argument")
	o.server.addTo(cmd)
	return cmd
}

func (o *backupOptions) run(cmd *cobra.Command, args []string) error {
	if len(args) > 0 {
		if cmd.Flag("out").Changed {
			return errors.New("give --out or an argument, but not both")
		}
		o.out = args[0]
	}
	storePath, secretPath, err := backupPaths(o.out)
	if err != nil {
		return err
	}
	resp, err := o.server.open(http.MethodPost, admin.BackupPath, nil, nil, "application/octet-stream")
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if err := saveStore(storePath, resp.Body); err != nil {
		return fmt.Errorf("no backup was made: %w", err)
	}
	written, advice := storePath+"\n", "with secret beside it"
	switch {
	case resp.Header.Get(admin.SecretHeader) != "file":
		advice = "and keep the same `secret` option, which no backup holds"
	case secretPath == "":
		advice = "and keep the file secret there, which only a backup to a directory holds; without it, stored answers from an issuer are fetched anew"
	default:
		if err := o.saveSecret(secretPath); err != nil {
			return errors.Join(fmt.Errorf("no backup was made: %w", err), os.Remove(storePath))
		}
		written += secretPath + "\n"
	}
	_, err = io.WriteString(cmd.OutOrStdout(), written)
	if warning := resp.Header.Get(admin.WarningHeader); warning != "" {
		cmdline.Note(cmd, "Warning: %s.", table.Printable(warning))
	}
	if resp.Header.Get(admin.UsageHeader) == "redis" {
		cmdline.Note(cmd, "Warning: usage kept in Redis is not in the copy; back up Redis as well.")
	}
	cmdline.Note(cmd, "To restore, stop the gateway and put the copy in its data_dir as %s, %s.", bolt.FileName, advice)
	return err
}

// backupPaths returns the files to write, which do not exist. Only a directory
// has a place for the secret.
func backupPaths(out string) (storePath, secretPath string, err error) {
	if out == "" || out == "-" {
		return "", "", errors.New("--out is required: a new file, or a directory")
	}
	storePath = out
	if info, err := os.Stat(out); err == nil && info.IsDir() || os.IsPathSeparator(out[len(out)-1]) {
		storePath, secretPath = filepath.Join(out, bolt.FileName), filepath.Join(out, "secret")
	}
	for _, path := range []string{storePath, secretPath} {
		if _, err := os.Lstat(path); err == nil {
			return "", "", fmt.Errorf("%s exists, and a backup never overwrites; choose another --out", path)
		}
	}
	return storePath, secretPath, nil
}

func saveStore(path string, from io.Reader) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	return atomicfile.CreateFrom(path, 0o600, func(f *os.File) error {
		if _, err := io.Copy(f, from); err != nil {
			return fmt.Errorf("copying the store: %w", err)
		}
		err := bolt.Check(f.Name())
		if damage, ok := errors.AsType[*bolt.DamageError](err); ok { // its advice is for a gateway's own file
			return fmt.Errorf("the copy is damaged (%s); try again, and keep earlier backups, as the gateway's store may be damaged too", damage.Detail)
		}
		return err
	})
}

func (o *backupOptions) saveSecret(path string) error {
	resp, err := o.server.call(http.MethodPost, admin.SecretPath, nil, nil)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return errors.New("the gateway's secret changed during the backup; try again")
	}
	return atomicfile.CreateFrom(path, 0o600, func(f *os.File) error {
		_, err := io.Copy(f, resp.Body)
		return err
	})
}
