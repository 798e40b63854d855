/* A memory map answers a bad sector, or a file that got shorter, with SIGBUS. This survives that. */
#include <setjmp.h>
#include <signal.h>

static __thread sigjmp_buf *volatile way_out;
static struct sigaction other_handler;

static void on_bus_error(int number) {
    if (way_out) siglongjmp(*way_out, 1);
    sigaction(number, &other_handler, NULL);
    other_handler.sa_handler = SIG_DFL; /* That one may hand it back. */
    raise(number);
}

/* Call it before each use, as PyTorch and faulthandler set handlers of their own at any time. */
static void catch_bus_errors(void) {
    struct sigaction own = {.sa_handler = on_bus_error, .sa_flags = SA_NODEFER}, before;
    if (!sigaction(SIGBUS, &own, &before) && before.sa_handler != on_bus_error) other_handler = before;
}

static int survives(void (*work)(void *), void *argument) {
    sigjmp_buf here;
    if (sigsetjmp(here, 0)) {
        way_out = NULL;
        return 0;
    }
    way_out = &here;
    work(argument);
    way_out = NULL;
    return 1;
}
