/* An application of SQLite for Windows: sql DATABASE [read-only]
 * For each line of SQL on standard input, it prints one line: the values, or the error. */
#include <stdio.h>

#include "sqlite3.h"

static int print_row(void *unused, int count, char **values, char **names) {
    for (int i = 0; i < count; i++) printf("%s ", values[i] ? values[i] : "NULL");
    return 0;
}

int main(int argc, char **argv) {
    sqlite3 *db;
    char line[1024];
    int mode = argc > 2 ? SQLITE_OPEN_READONLY : SQLITE_OPEN_READWRITE;
    int opened = sqlite3_open_v2(argv[1], &db, mode, NULL);
    while (fgets(line, sizeof line, stdin)) {
        int code = opened ? opened : sqlite3_exec(db, line, print_row, NULL, NULL);
        if (code) printf("error: %s", sqlite3_errstr(code));
        printf("\n");
        fflush(stdout);
    }
    return sqlite3_close(db);
}
